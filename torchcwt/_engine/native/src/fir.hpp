// A real FIR filter between a coarse sequence and one whose rate is `step` times as high.
//
// Upsampling interpolates a narrow row with a Kaiser window. Downsampling is its adjoint, and also
// pools points under a Hann window.
#pragma once

#include <vector>

#include "buffer.hpp"

namespace torchcwt {

// The taps of coarse sample p lie on the `size` fine samples from p * step on.
template <class T>
class Fir {
 public:
  Fir(const std::vector<double>& taps, Index step)
      : size_(Index(taps.size())), step_(step), padded_taps_(size_ + 2 * kTile) {
    std::copy(taps.begin(), taps.end(), padded_taps_.planes().re + kTile);
  }

  Index size() const { return size_; }
  Index step() const { return step_; }
  // Returns how many fine samples `downsample` reads to make `count` coarse ones.
  Index fine_size(Index count) const { return (count - 1) * step_ + round_up(size_, W); }

  // Computes `count` fine samples from index `first` on, given `n_coarse` coarse ones. It passes
  // each vector of them to `consume(t, values)`, where t counts from `first`. If `IsComplex` is
  // false, it reads only the real parts.
  template <bool IsComplex, class Consume>
  void upsample(Planes<const T> coarse, Index n_coarse, Index first, Index count,
                Consume consume) const {
    const T* taps = padded_taps_.planes().re + kTile;
    const Index step = step_, size = size_;
    Index start = 0, stop = 0;  // These bound the coarse samples whose taps meet the vector at t.
    for (Index t = first; t < first + count; t += W) {
      while (start * step + size <= t) start++;
      while (stop < n_coarse && stop * step < t + W) stop++;
      Pack<T> sum = {};
      const T* tap = taps + t - start * step;
      for (Index p = start; p < stop; p++, tap -= step) {
        Vector<T> weights = load(tap);
        sum.re += weights * coarse.re[p];
        if constexpr (IsComplex) sum.im += weights * coarse.im[p];
      }
      consume(t - first, sum);
    }
  }

  // Computes `count` coarse samples. It writes whole vectors, so `coarse` needs room for that.
  void downsample(const T* fine, T* coarse, Index count) const {
    const T* taps = padded_taps_.planes().re + kTile;
    const Index step = step_, size = size_;
    for (Index p = 0; p < count; p += W) {
      Vector<T> sums[W] = {};
      Index starts[W];
      UNROLLED for (int i = 0; i < W; i++) starts[i] = std::min(p + i, count - 1) * step;
      for (Index at = 0; at < size; at += W) {
        Vector<T> weights = load(taps + at);
        UNROLLED for (int i = 0; i < W; i++) sums[i] += weights * load(fine + starts[i] + at);
      }
      // After the transpose, adding the vectors sums the lanes of all W results at once.
      transpose<T>(sums);
      UNROLLED for (int i = 1; i < W; i++) sums[0] += sums[i];
      store(coarse + p, sums[0]);
    }
  }

 private:
  static constexpr int W = kLanes<T>;
  Index size_, step_;
  Buffer<T> padded_taps_;  // Zeros on both sides let a vector be loaded at any overlap.
};

}  // namespace torchcwt
