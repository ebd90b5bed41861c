// From a run of bins to evenly spaced points, and the adjoint of that, for any spacing.
#pragma once

#include <map>
#include <numeric>

#include "fft.hpp"

namespace torchcwt {

// Plans share the tables of each size. They are made under Python's lock.
template <class T>
std::shared_ptr<const Fft<T>> shared_fft(Index size) {
  static std::map<Index, std::weak_ptr<const Fft<T>>> living;
  auto fft = living[size].lock();
  if (!fft) living[size] = fft = std::shared_ptr<const Fft<T>>(new Fft<T>(size));
  return fft;
}

// Point m is the sum over j of bin j times exp(2 pi i (low + j) m turns / period).
//
// If that is an FFT, bins a period apart are added up first. A period that is no whole number of
// vectors takes every few points of a longer FFT. All else is a chirp transform, in which
// j m = (j^2 + m^2 - (m - j)^2) / 2 makes the sum a convolution.
template <class T>
class Sampler {
 public:
  // `low` and `width` are whole tiles. At most `keep` points are asked for.
  Sampler(Index low, Index width, Index keep, Index turns, Index period)
      : low_(low), width_(width), keep_(keep), every_(W / std::gcd(period, Index(W))) {
    Index size = period * every_;
    direct_ = turns == 1 && Fft<T>::supports(size) && (every_ == 1 || size <= 2 * (width + keep));
    fft_ = shared_fft<T>(direct_ ? size : Fft<T>::next_size(width + keep));
    if (!direct_) make_chirps(turns, 2 * period);
  }

  Index room() const { return std::max(fft_->size(), keep_); }  // For `points` and `spare`.
  double cost() const { return fft_->size() * (direct_ ? 1.0 : 2.2) + 0.2 * width_; }

  // `bin(j)` gives a vector of bins.
  template <class Bin>
  void sample(Bin bin, Planes<T> points, Planes<T> spare) const {
    const Index size = fft_->size(), width = width_;
    if (direct_) {
      Index at = low_ % size, j = 0;
      for (; j < std::min(width, size); j += W, at = next(at, size)) spare.set(at, bin(j));
      for (Index rest = j; rest < size; rest += W, at = next(at, size)) spare.set(at, Pack<T>{});
      for (; j < width; j += W, at = next(at, size)) spare.set(at, spare.get(at) + bin(j));
      fft_->inverse(spare, points);
      const Index every = every_, period = size / every, distinct = std::min(keep_, period);
      for (T* plane : {points.re, points.im}) {
        for (Index m = 1; every > 1 && m < distinct; m++) plane[m] = plane[m * every];
        for (Index m = period; m < keep_; m++) plane[m] = plane[m - period];
      }
      return;
    }
    const Planes<T> before = before_.planes();
    for (Index j = 0; j < width; j += W) points.set(j, bin(j) * before.get(j));
    points.clear(width, size);
    convolve<false>(points, spare);
    multiply<false>(points, after_.planes(), keep_);
  }

  // Calls `take(j, bins)` for each vector of bins, from the first `count` points, which it spoils.
  template <class Take>
  void unsample(Planes<T> points, Index count, Planes<T> spare, Take take) const {
    const Index size = fft_->size(), width = width_;
    if (direct_) {
      const Index every = every_, period = size / every, distinct = std::min(count, period);
      for (T* plane : {points.re, points.im}) {
        for (Index m = count - 1; m >= period; m--) plane[m - period] += plane[m];
        std::fill(plane + distinct, plane + size, T());
        for (Index m = distinct - 1; every > 1 && m > 0; m--)
          plane[m * every] = std::exchange(plane[m], T());
      }
      fft_->forward(points, spare);
      for (Index j = 0, at = low_ % size; j < width; j += W, at = next(at, size))
        take(j, spare.get(at));
      return;
    }
    points.clear(count, size);
    multiply<true>(points, after_.planes(), count);
    convolve<true>(points, spare);
    const Planes<T> before = before_.planes();
    for (Index j = 0; j < width; j += W) take(j, points.get(j) * conj(before.get(j)));
  }

 private:
  static constexpr int W = kLanes<T>;

  static Index next(Index at, Index size) { return at + W == size ? 0 : at + W; }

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

  // In double precision, so that a chirp transform rounds no more than its two FFTs do.
  void make_chirps(Index turns, Index period) {
    const Index size = fft_->size();
    Roots<double> roots(period);
    // The phases n (n + 2 shift) turns, summed up in integers so that no digit is lost.
    auto chirp = [&](Index count, Index shift) {
      Buffer<double> values(count);
      const Planes<double> planes = values.planes();
      const Index bend = 2 * turns % period;
      Index phase = 0, slope = Index(__int128(2 * shift + 1) * turns % period);
      for (Index n = 0; n < count; n++) {
        Complex<double> z = roots(phase);
        planes.re[n] = z.re, planes.im[n] = z.im;
        phase += slope - (phase + slope >= period ? period : 0);
        slope += bend - (slope + bend >= period ? period : 0);
      }
      return values;
    };
    Buffer<double> before = chirp(std::max(width_, keep_), 0), lags(size), spectrum(size);
    const Planes<double> from = before.planes(), to = lags.planes();
    for (Index lag = 1 - width_; lag < keep_; lag++) {
      Index at = lag < 0 ? lag + size : lag;
      to.re[at] = from.re[std::abs(lag)] / size, to.im[at] = -from.im[std::abs(lag)] / size;
    }
    (exact_ = shared_fft<double>(size))->forward(to, spectrum.planes());
    before_ = rounded(before), chirp_ = rounded(spectrum), after_ = rounded(chirp(keep_, low_));
  }

  static Buffer<T> rounded(const Buffer<double>& exact) {
    Buffer<T> result(exact.size());
    std::copy_n(exact.planes().re, exact.size(), result.planes().re);
    std::copy_n(exact.planes().im, exact.size(), result.planes().im);
    return result;
  }

  Index low_, width_, keep_, every_;
  bool direct_;
  std::shared_ptr<const Fft<T>> fft_;
  std::shared_ptr<const Fft<double>> exact_;  // Kept for the plans of similar lengths.
  Buffer<T> before_, chirp_, after_;
};

}  // namespace torchcwt
