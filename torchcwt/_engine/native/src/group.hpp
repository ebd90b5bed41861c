// One row of one segment: from its points to the output, and back.
#pragma once

#include <optional>

#include "extension.hpp"
#include "kernel.hpp"
#include "sampler.hpp"

namespace torchcwt {

// What native/plan.py tells of a group.
struct GroupOptions {
  Index cut, output, first_row, rows, real;
  Index low, width;     // The filters' bins, in whole tiles.
  Index keep, columns;  // For each segment: points that are needed, and columns that they give.
  Index turns, period;  // As in `Sampler`.
  Index step;           // Of the kernel.
  Index mirrored;       // The sampler gives the even points of a row that is its own mirror image.
  std::vector<double> kernel;  // Pools or interpolates. Empty if the points are the columns.
};

template <class T>
class Group {
 public:
  const GroupOptions options;

  Group(const GroupOptions& given, bool pooled, bool pairs)
      : options(checked(given, pooled)),
        sampler_(given.low, given.width, given.keep, given.turns, given.period),
        pairs_(pairs) {
    if (!given.kernel.empty()) kernel_.emplace(given.kernel, given.step);
    fine_room_ = !kernel_ ? 0 : kernel_->reads(pooled ? given.columns : given.keep);
  }

  Index room() const { return sampler_.room(); }
  Index fine_room() const { return std::max(fine_room_, kernel_ ? options.keep : 0); }
  double sampling_cost() const { return sampler_.cost(); }

  // As in `Sampler`.
  template <class Bin>
  void sample(Bin bin, Planes<T> points, Planes<T> spare) const {
    if (!options.mirrored) return sampler_.sample(bin, points, spare);
    sampler_.sample(bin, spare, points);
    unfold(spare.re, points.re, options.keep, T(1));
    unfold(spare.im, points.im, options.keep, T(-1));
  }

  template <class Take>
  void unsample(Planes<T> points, Index count, Planes<T> spare, Take take) const {
    if (!options.mirrored) return sampler_.unsample(points, count, spare, take);
    points.clear(count, options.keep);
    fold(points.re, spare.re, options.keep, T(1));
    fold(points.im, spare.im, options.keep, T(-1));
    sampler_.unsample(spare, options.keep, points, take);
  }

  void write(Planes<T> points, T* out, Index count) const {
    const bool pairs = pairs_;
    auto put = [=](Index t, Pack<T> z) {
      if (t + W <= count) return pairs ? store_pairs(out + 2 * t, z) : store(out + t, z.re);
      T last[2 * W];
      pairs ? store_pairs(last, z) : store(last, z.re);
      std::copy_n(last, (count - t) << pairs, out + (t << pairs));
    };
    const Planes<const T> coarse{points.re, points.im};
    if (kernel_ && options.real) {
      kernel_->template up<false>(coarse, options.keep, lead(), count, put);
    } else if (kernel_) {
      kernel_->template up<true>(coarse, options.keep, lead(), count, put);
    } else if (options.real) {
      for (Index t = 0; t < count; t += W) put(t, Pack<T>{load(points.re + t), Vector<T>{}});
    } else {
      for (Index t = 0; t < count; t += W) put(t, points.get(t));
    }
  }

  // The adjoint of `write`. It returns how many points it filled.
  Index read(const T* in, Index count, Planes<T> points, Planes<T> fine) const {
    if (!kernel_) return copy(in, count, points), count;
    Index known = std::min(options.keep, (lead() + count - 1) / options.step + 1);
    fine.clear(0, lead());
    copy(in, count, fine + lead());
    fine.clear(lead() + count, kernel_->reads(known));
    kernel_->down(fine.re, points.re, known);
    if (options.real) std::fill_n(points.im, known, T());
    else kernel_->down(fine.im, points.im, known);
    return known;
  }

  void pool(Planes<T> points, Planes<T> fine, T* out, Index count) const {
    const Index used = pooled_points(count);
    for (Index t = 0; t < used; t += W) {
      Pack<T> z = points.get(t);
      store(fine.re + t, options.real ? z.re * z.re : z.re * z.re + z.im * z.im);
    }
    std::fill(fine.re + used, fine.re + kernel_->reads(count), T());
    kernel_->down(fine.re, fine.im, count);
    std::copy_n(fine.im, count, out);
  }

  // Turns the points into the gradient of `pool` in them, and returns how many it filled.
  Index unpool(const T* grad, Index count, Planes<T> points) const {
    const T imaginary = options.real ? 0 : 2;
    auto weigh = [=](Index t, Pack<T> weight) {
      Pack<T> z = points.get(t);
      points.set(t, Pack<T>{2 * z.re * weight.re, imaginary * z.im * weight.re});
    };
    kernel_->template up<false>({grad, nullptr}, count, 0, pooled_points(count), weigh);
    return pooled_points(count);
  }

 private:
  static constexpr int W = kLanes<T>;

  static const GroupOptions& checked(const GroupOptions& o, bool pooled) {
    require(o.rows >= 1 && o.first_row >= 0, "row");
    require(o.low >= 0 && o.width >= 1 && o.low % kTile == 0 && o.width % kTile == 0,
            "run of bins");
    require(o.turns >= 1 && o.period >= 1 && o.keep >= 1 && o.columns >= 1, "spacing");
    Index size = Index(o.kernel.size());
    require(o.step >= 1 && (size ? size >= o.step : !pooled), "kernel");
    if (pooled) require(product(o.columns - 1, o.step) + size <= o.keep, "number of points");
    else if (size)
      require(size - o.step + o.columns <= product(o.keep, o.step), "number of points");
    else require(o.columns <= o.keep, "number of points");
    return o;
  }

  // From the even points of a period to all in its first half. The odd ones there are the even
  // ones of the second half, reversed and conjugated.
  static void unfold(const T* even, T* half, Index size, T sign) {
    Index t = 0;
    for (; t + 2 * W <= size; t += 2 * W) {
      Vector<T> late = sign * load(even + size - t / 2 - W);
      store_pairs(half + t, Pack<T>{load(even + t / 2), shuffle<Reverse>(late, late)});
    }
    for (; t < size; t++) half[t] = t % 2 ? sign * even[size - 1 - t / 2] : even[t / 2];
  }

  // The adjoint of `unfold`, and its inverse.
  static void fold(const T* half, T* even, Index size, T sign) {
    Index t = 0;
    for (; t + 2 * W <= size; t += 2 * W) {
      Pack<T> pairs = load_pairs(half + t);
      store(even + t / 2, pairs.re);
      store(even + size - t / 2 - W, sign * shuffle<Reverse>(pairs.im, pairs.im));
    }
    for (; t < size; t++) even[t % 2 ? size - 1 - t / 2 : t / 2] = t % 2 ? sign * half[t] : half[t];
  }

  // The first column is the first fine sample that lies under a full set of points.
  Index lead() const { return kernel_->size() - kernel_->step(); }
  Index pooled_points(Index frames) const { return (frames - 1) * options.step + kernel_->size(); }

  void copy(const T* in, Index count, Planes<T> to) const {
    Index t = 0;
    if (pairs_) {
      for (; t + W <= count; t += W) to.set(t, load_pairs(in + 2 * t));
      for (; t < count; t++) to.re[t] = in[2 * t], to.im[t] = in[2 * t + 1];
    } else {
      std::copy_n(in, count, to.re);
    }
    if (options.real || !pairs_) std::fill_n(to.im, count, T());
  }

  Sampler<T> sampler_;
  bool pairs_;  // Whether the output is complex.
  std::optional<Kernel<T>> kernel_;
  Index fine_room_;
};

}  // namespace torchcwt
