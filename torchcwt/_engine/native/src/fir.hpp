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
  // Returns the index of the first fine sample that a full set of coarse ones contributes to.
  Index delay() const { return size_ - step_; }
  // Returns how many fine samples `downsample` reads to make `count` coarse ones.
  Index fine_size(Index count) const { return (count - 1) * step_ + round_up(size_, W); }

  // Computes `count` fine samples from index `delay()` on, and passes each vector of them to
  // `consume(t, values)`, where t counts from there. If `IsComplex` is false, it reads only the
  // real parts. The step must be a power of two that divides the size, and `coarse` must be finite
  // for a vector beyond the samples that are needed.
  //
  // Vectors that are a whole number of steps apart have the same taps, so several are made at once.
  template <bool IsComplex, class Consume>
  void upsample(Planes<T> coarse, Index count, Consume consume) const {
    const Index period = std::max<Index>(step_, W), advance = period / step_;
    Index t = 0;
    for (; t + kAtOnce * period <= count;
         t += kAtOnce * period, coarse = coarse + kAtOnce * advance)
      for (Index phase = 0; phase < period; phase += W)
        upsample_vectors<IsComplex, kAtOnce>(coarse, t, phase, consume);
    for (; t < count; t += period, coarse = coarse + advance)
      for (Index phase = 0; phase < std::min(period, count - t); phase += W)
        upsample_vectors<IsComplex, 1>(coarse, t, phase, consume);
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
  static constexpr int kAtOnce = 4;

  // Makes the vector at t + phase, and those at the same phase of the next N - 1 periods.
  template <bool IsComplex, int N, class Consume>
  void upsample_vectors(Planes<T> coarse, Index t, Index phase, Consume consume) const {
    const Index step = step_, period = std::max<Index>(step, W), advance = W > step ? W / step : 1;
    const T* taps = padded_taps_.planes().re + kTile;
    Pack<T> sums[N] = {};
    for (Index at = delay() + phase; at > -W; at -= step, coarse = coarse + 1) {
      const Vector<T> weights = load(taps + at);
      UNROLLED for (int i = 0; i < N; i++) {
        sums[i].re += weights * coarse.re[i * advance];
        if constexpr (IsComplex) sums[i].im += weights * coarse.im[i * advance];
      }
    }
    UNROLLED for (int i = 0; i < N; i++) consume(t + i * period + phase, sums[i]);
  }

  Index size_, step_;
  Buffer<T> padded_taps_;  // Zeros on both sides let a vector be loaded at any overlap.
};

}  // namespace torchcwt
