// Evaluating a range of bins at evenly spaced points, for any spacing, and the adjoint of that.
#pragma once

#include <map>
#include <mutex>
#include <numeric>

#include "fft.hpp"

namespace torchcwt {

// Returns the FFT of this size, whose tables all plans share.
template <class T>
std::shared_ptr<const Fft<T>> shared_fft(Index size) {
  static std::map<Index, std::weak_ptr<const Fft<T>>> cache;
  static std::mutex mutex;  // Free-threaded Python may make two plans at once.
  const std::lock_guard<std::mutex> locked(mutex);
  auto fft = cache[size].lock();
  if (!fft) cache[size] = fft = std::shared_ptr<const Fft<T>>(new Fft<T>(size));
  return fft;
}

// Point m is the sum over j of bin j times exp(2 pi i (first_bin + j) m cycles / period).
//
// If `cycles` is 1, that is an inverse FFT of size `period`, and bins that are a period apart are
// added up first. If the period is not a whole number of vectors, the points are every few of a
// longer FFT. All other cases use Bluestein's chirp z-transform, in which the identity
// j m = (j^2 + m^2 - (m - j)^2) / 2 turns the sum into a convolution.
template <class T>
class Sampler {
 public:
  // `first_bin` and `n_bins` must be multiples of `kTile`.
  Sampler(Index first_bin, Index n_bins, Index n_points, Index cycles, Index period)
      : first_bin_(first_bin),
        n_bins_(n_bins),
        n_points_(n_points),
        stride_(W / std::gcd(period, Index(W))) {
    Index size = period * stride_;
    plain_fft_ =
        cycles == 1 && Fft<T>::supports(size) && (stride_ == 1 || size <= 2 * (n_bins + n_points));
    fft_ = shared_fft<T>(plain_fft_ ? size : Fft<T>::next_size(n_bins + n_points));
    if (!plain_fft_) make_chirps(cycles, 2 * period);
  }

  // Returns how many elements the arguments `points` and `spare` need.
  Index capacity() const { return std::max(fft_->size(), n_points_); }
  double cost() const { return fft_->size() * (plain_fft_ ? 1.0 : 2.2) + 0.2 * n_bins_; }

  // Writes all the points. `bins(j)` must return the vector of bins that starts at bin j.
  template <class Bins>
  FLATTENED void sample(Bins bins, Planes<T> points, Planes<T> spare) const {
    const Index size = fft_->size(), n_bins = n_bins_;
    if (plain_fft_) {
      for_each_bin(0, std::min(n_bins, size), [=](Index j, Index at) { spare.set(at, bins(j)); });
      for_each_bin(n_bins, size, [=](Index, Index at) { spare.set(at, Pack<T>{}); });
      for_each_bin(size, n_bins,
                   [=](Index j, Index at) { spare.set(at, spare.get(at) + bins(j)); });
      fft_->inverse(spare, points);
      const Index stride = stride_, period = size / stride, distinct = std::min(n_points_, period);
      for (T* plane : {points.re, points.im}) {
        for (Index m = 1; stride > 1 && m < distinct; m++) plane[m] = plane[m * stride];
        for (Index m = period; m < n_points_; m++) plane[m] = plane[m - period];
      }
      return;
    }
    const Planes<T> before = before_.planes();
    for (Index j = 0; j < n_bins; j += W) points.set(j, bins(j) * before.get(j));
    points.clear(n_bins, size);
    convolve<false>(points, spare);
    multiply<false>(points, after_.planes(), n_points_);
  }

  // Applies the adjoint of `sample` to the first `count` points, which it overwrites. It passes
  // each vector of the resulting bins to `consume(j, values)`.
  template <class Consume>
  FLATTENED void adjoint(Planes<T> points, Index count, Planes<T> spare, Consume consume) const {
    const Index size = fft_->size(), n_bins = n_bins_;
    if (plain_fft_) {
      const Index stride = stride_, period = size / stride, distinct = std::min(count, period);
      for (T* plane : {points.re, points.im}) {
        for (Index m = count - 1; m >= period; m--) plane[m - period] += plane[m];
        std::fill(plane + distinct, plane + size, T());
        for (Index m = distinct - 1; stride > 1 && m > 0; m--)
          plane[m * stride] = std::exchange(plane[m], T());
      }
      fft_->forward(points, spare);
      for_each_bin(0, n_bins, [=](Index j, Index at) { consume(j, spare.get(at)); });
      return;
    }
    points.clear(count, size);
    multiply<true>(points, after_.planes(), count);
    convolve<true>(points, spare);
    const Planes<T> before = before_.planes();
    for (Index j = 0; j < n_bins; j += W) consume(j, points.get(j) * conj(before.get(j)));
  }

 private:
  static constexpr int W = kLanes<T>;

  // Calls `visit(j, at)` for the vector at each bin j from `start` up to `stop`. `at` is where that
  // bin lies in the plain FFT.
  template <class Visit>
  void for_each_bin(Index start, Index stop, Visit visit) const {
    if (start >= stop) return;
    const Index size = fft_->size();
    for (Index shift = (first_bin_ + start) % size - start; start < stop; shift -= size) {
      const Index end = std::min(stop, size - shift);
      for (; start < end; start += W) visit(start, start + shift);
    }
  }

  template <bool Conjugate>
  static void multiply(Planes<T> data, Planes<T> factor, Index count) {
    for (Index at = 0; at < count; at += W)
      data.set(at, data.get(at) * (Conjugate ? conj(factor.get(at)) : factor.get(at)));
  }

  template <bool Adjoint>
  void convolve(Planes<T> data, Planes<T> spare) const {
    fft_->forward(data, spare);
    multiply<Adjoint>(spare, chirp_.planes(), fft_->size());
    fft_->inverse(spare, data);
  }

  // The chirps are computed in double precision, so that only the two FFTs add rounding errors.
  void make_chirps(Index cycles, Index period) {
    const Index size = fft_->size();
    Roots<double> roots(period);
    // The phase of value n is n (n + 2 shift) cycles / period. It is accumulated in integers, so
    // that no digit is lost.
    auto chirp = [&](Index count, Index shift) {
      Buffer<double> values(count);
      const Planes<double> planes = values.planes();
      const Index curvature = 2 * cycles % period;
      Index phase = 0, slope = Index(__int128(2 * shift + 1) * cycles % period);
      for (Index n = 0; n < count; n++) {
        Complex<double> z = roots(phase);
        planes.re[n] = z.re, planes.im[n] = z.im;
        phase += slope - (phase + slope >= period ? period : 0);
        slope += curvature - (slope + curvature >= period ? period : 0);
      }
      return values;
    };
    Buffer<double> before = chirp(std::max(n_bins_, n_points_), 0), lags(size), spectrum(size);
    const Planes<double> from = before.planes(), to = lags.planes();
    for (Index lag = 1 - n_bins_; lag < n_points_; lag++) {
      Index at = lag < 0 ? lag + size : lag;
      to.re[at] = from.re[std::abs(lag)] / size, to.im[at] = -from.im[std::abs(lag)] / size;
    }
    (double_fft_ = shared_fft<double>(size))->forward(to, spectrum.planes());
    before_ = rounded(before), chirp_ = rounded(spectrum),
    after_ = rounded(chirp(n_points_, first_bin_));
  }

  static Buffer<T> rounded(const Buffer<double>& exact) {
    Buffer<T> result(exact.size());
    std::copy_n(exact.planes().re, exact.size(), result.planes().re);
    std::copy_n(exact.planes().im, exact.size(), result.planes().im);
    return result;
  }

  Index first_bin_, n_bins_, n_points_, stride_;
  bool plain_fft_;
  std::shared_ptr<const Fft<T>> fft_;
  std::shared_ptr<const Fft<double>> double_fft_;  // It is kept for plans of similar lengths.
  // The chirp that multiplies the bins, the spectrum of the one that they are convolved with, and
  // the chirp that multiplies the result.
  Buffer<T> before_, chirp_, after_;
};

}  // namespace torchcwt
