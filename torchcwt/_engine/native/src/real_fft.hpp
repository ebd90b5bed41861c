// The FFT of a block of real samples on a range of bins, and the adjoint of that.
//
// Where it can, it packs the even and the odd samples into the real and the imaginary parts of one
// complex FFT of half the size. With Z that FFT's result, h its size and w = exp(-i pi / h),
//
//     bin k = (Z[k] + conj(Z[h - k])) / 2 - i w^k (Z[k] - conj(Z[h - k])) / 2.
#pragma once

#include <optional>

#include "sampler.hpp"

namespace torchcwt {

// The arguments `samples` and `spare` need `capacity()` elements. The samples are in the first
// one's real plane, and both are overwritten.
template <class T>
class RealFft {
 public:
  // `first_bin` and `n_bins` must be multiples of `kTile`.
  RealFft(Index size, Index first_bin, Index n_bins)
      : size_(size), half_(size / 2), first_bin_(first_bin), n_bins_(n_bins) {
    if (size % 2 || !Fft<T>::supports(half_)) {
      general_.emplace(first_bin, n_bins, size, 1, size);
      return;
    }
    fft_ = shared_fft<T>(half_);
    const Index count = std::min(n_bins, size);
    twiddles_ = Buffer<T>(count);
    Roots<T> roots(size);
    for (Index j = 0; j < count; j++) {  // This is -i w^k / 2.
      const Complex<T> root = roots((first_bin + j) % size);
      twiddles_.planes().re[j] = -root.im / 2, twiddles_.planes().im[j] = -root.re / 2;
    }
  }

  Index capacity() const { return general_ ? general_->capacity() : size_; }
  double cost() const { return general_ ? general_->cost() : half_ + 0.3 * n_bins_; }

  // Writes the bins to `spectrum`.
  FLATTENED void forward(Planes<T> samples, Planes<T> spare, Planes<T> spectrum) const {
    if (general_) {
      std::fill_n(samples.im, size_, T());
      return general_->adjoint(samples, size_, spare,
                               [=](Index j, Pack<T> z) { spectrum.set(j, z); });
    }
    const Index half = half_;
    for (Index t = 0; t < half; t += W) spare.set(t, load_pairs(samples.re + 2 * t));
    fft_->forward(spare, samples);
    samples.re[half] = samples.re[0], samples.im[half] = samples.im[0];
    for_each_vector([=](Index j, Index k, Pack<T> twiddle) {
      const Pack<T> z = samples.get(k), mirrored = conj(reversed(samples.get(half - k - (W - 1))));
      spectrum.set(j, (z + mirrored) * T(0.5) + (z - mirrored) * twiddle);
    });
  }

  // Applies the adjoint of `forward` to `spectrum`, and writes the result to `samples.re`.
  FLATTENED void adjoint(Planes<T> spectrum, Planes<T> samples, Planes<T> spare) const {
    if (general_) return general_->sample([=](Index j) { return spectrum.get(j); }, samples, spare);
    // The mirrored terms are summed apart, because a processor stalls if it loads a vector that
    // overlaps two recent stores.
    const Index half = half_;
    samples.clear(0, half + W), spare.clear(0, half + W);
    for_each_vector([=](Index j, Index k, Pack<T> twiddle) {
      const Pack<T> bins = spectrum.get(j), even = bins * T(0.5), odd = bins * conj(twiddle);
      samples.set(k, samples.get(k) + even + odd);
      const Index at = half - k - (W - 1);
      spare.set(at, spare.get(at) + reversed(conj(even - odd)));
    });
    spare.re[0] = spare.re[half], spare.im[0] = spare.im[half];
    for (Index k = 0; k < half; k += W) samples.set(k, samples.get(k) + spare.get(k));
    fft_->inverse(samples, spare);
    for (Index t = 0; t < half; t += W) store_pairs(samples.re + 2 * t, spare.get(t));
  }

 private:
  static constexpr int W = kLanes<T>;

  static Pack<T> reversed(Pack<T> z) {
    return {shuffle<Reverse>(z.re, z.re), shuffle<Reverse>(z.im, z.im)};
  }

  // Calls `visit(j, k, twiddle)` for the vector at each bin j, which is made from Z at index k.
  template <class Visit>
  void for_each_vector(Visit visit) const {
    const Index half = half_, size = size_, n_bins = n_bins_;
    const Planes<T> twiddles = twiddles_.planes();
    for (Index j = 0, k = first_bin_ % half, at = 0; j < n_bins; j += W) {
      visit(j, k, twiddles.get(at));
      k = k + W == half ? 0 : k + W, at = at + W == size ? 0 : at + W;
    }
  }

  Index size_, half_, first_bin_, n_bins_;
  std::shared_ptr<const Fft<T>> fft_;
  Buffer<T> twiddles_;
  std::optional<Sampler<T>> general_;  // This serves the sizes that the packed FFT cannot.
};

}  // namespace torchcwt
