// A short real kernel between a coarse sequence and one that is `step` times as fine.
//
// Going up, it interpolates a narrow row. Going down, it pools power. Each is the other's adjoint.
#pragma once

#include <vector>

#include "vectors.hpp"

namespace torchcwt {

// Coarse sample p lies under the fine samples p * step to p * step + size.
template <class T>
class Kernel {
 public:
  Kernel(const std::vector<double>& values, Index step)
      : size_(Index(values.size())), step_(step), padded_(size_ + 2 * kTile) {
    std::copy(values.begin(), values.end(), padded_.planes().re + kTile);
  }

  Index size() const { return size_; }
  Index step() const { return step_; }
  // The fine samples that `down` reads for `count` coarse ones.
  Index reads(Index count) const { return (count - 1) * step_ + round_up(size_, W); }

  // Calls `take(t, fine)` for the vectors of `count` fine samples from `first` on. Without
  // `Both`, only the real parts are read.
  template <bool Both, class Take>
  void up(Planes<const T> coarse, Index known, Index first, Index count, Take take) const {
    const T* values = padded_.planes().re + kTile;
    const Index step = step_, size = size_;
    Index start = 0, stop = 0;
    for (Index t = first; t < first + count; t += W) {
      while (start * step + size <= t) start++;
      while (stop < known && stop * step < t + W) stop++;
      Pack<T> sum = {};
      const T* place = values + t - start * step;
      for (Index p = start; p < stop; p++, place -= step) {
        Vector<T> weights = load(place);
        sum.re += weights * coarse.re[p];
        if constexpr (Both) sum.im += weights * coarse.im[p];
      }
      take(t - first, sum);
    }
  }

  // Writes whole vectors, so `coarse` needs room for that.
  void down(const T* fine, T* coarse, Index count) const {
    const T* values = padded_.planes().re + kTile;
    const Index step = step_, size = size_;
    for (Index p = 0; p < count; p += W) {
      Vector<T> sums[W] = {};
      Index starts[W];
      UNROLLED for (int i = 0; i < W; i++) starts[i] = std::min(p + i, count - 1) * step;
      for (Index at = 0; at < size; at += W) {
        Vector<T> weights = load(values + at);
        UNROLLED for (int i = 0; i < W; i++) sums[i] += weights * load(fine + starts[i] + at);
      }
      transpose<T>(sums);
      UNROLLED for (int i = 1; i < W; i++) sums[0] += sums[i];
      store(coarse + p, sums[0]);
    }
  }

 private:
  static constexpr int W = kLanes<T>;
  Index size_, step_;
  Buffer<T> padded_;
};

}  // namespace torchcwt
