// Hann windows that are two hops long and one hop apart, between the points of a row and frames.
//
// Pooling sums the points under each window. Spreading is its adjoint: it adds up the windows, each
// times its frame's value. So n frames belong to (n + 1) hops of points.
#pragma once

#include "fir.hpp"

namespace torchcwt {

// The argument `scratch` needs `capacity(count)` elements, for `count` frames.
template <class T>
class FrameWindows {
 public:
  // `taps` is one window, whose first half rises and whose second half falls.
  explicit FrameWindows(const std::vector<double>& taps)
      : hop_(Index(taps.size()) / 2), fir_(taps, hop_), halves_(hop_) {
    std::copy_n(taps.begin(), hop_, halves_.planes().re);
    std::copy_n(taps.begin() + hop_, hop_, halves_.planes().im);
  }

  Index n_points(Index count) const { return (count + 1) * hop_; }
  Index capacity(Index count) const { return fir_.fine_size(count); }

  // Pools the real numbers that `values(t)` returns in vectors, and writes `count` frames to `out`,
  // `stride` elements apart.
  template <class Values>
  void pool(Values values, Planes<T> scratch, T* out, Index count, Index stride = 1) const {
    const Index size = n_points(count);
    T *fine = scratch.re, *frames = scratch.im;
    for (Index t = 0; t < size; t += W) store(fine + t, values(t));
    std::fill(fine + size, fine + capacity(count), T());
    fir_.downsample(fine, frames, count);
    for (Index i = 0; i < count; i++) out[i * stride] = frames[i];
  }

  // Spreads `count` frames, which are `stride` elements apart, and passes each vector of the result
  // to `consume(t, values)`.
  template <class Consume>
  void spread(const T* frames, Index count, Index stride, T* scratch, Consume consume) const {
    if (hop_ % W == 0) return spread_by_hop(frames, count, stride, consume);
    spread(frames, count, stride, scratch);
    for (Index t = 0, size = n_points(count); t < size; t += W) consume(t, load(scratch + t));
  }

  // The same, but it writes the result to `out`, which needs room for one more vector.
  void spread(const T* frames, Index count, Index stride, T* out) const {
    spread_by_hop(frames, count, stride, [=](Index t, Vector<T> v) { store(out + t, v); });
  }

 private:
  static constexpr int W = kLanes<T>;

  // If a hop is not a whole number of vectors, its last vector overlaps the next hop's first.
  template <class Consume>
  void spread_by_hop(const T* frames, Index count, Index stride, Consume consume) const {
    const Index hop = hop_;
    const T *rising = halves_.planes().re, *falling = halves_.planes().im;
    T earlier = 0;
    for (Index i = 0; i <= count; i++) {
      const T later = i < count ? frames[i * stride] : T();
      for (Index t = 0; t < hop; t += W)
        consume(i * hop + t, earlier * load(falling + t) + later * load(rising + t));
      earlier = later;
    }
  }

  Index hop_;  // This is counted in points.
  Fir<T> fir_;
  Buffer<T> halves_;  // One plane holds the window's rising half, and the other its falling half.
};

}  // namespace torchcwt
