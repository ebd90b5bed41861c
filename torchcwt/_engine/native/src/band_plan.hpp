// The steps for one row of one block: from its bins to its points, and from those to the output.
//
// This mirrors `BandPlan` in band_plan.py, which explains the terms. Each step has an adjoint.
#pragma once

#include <optional>

#include "extension.hpp"
#include "fir.hpp"
#include "output_memory.hpp"
#include "sampler.hpp"
#include "windows.hpp"

namespace torchcwt {

struct OutputShape {
  Index rows, columns;
};

// The description of a band that native/plan.py passes in.
struct BandOptions {
  Index blocks_index;  // Which of the plan's ways to cut the signal into blocks it uses.
  Index output, first_row, first_column;  // Where its rows go.
  Index n_rows, total_columns, real;
  Index first_bin, n_bins;    // The bins of the stored filters, in whole tiles.
  Index n_points, n_columns;  // The points that a block needs, and the columns that they give.
  Index cycles, period;       // Bin 1 advances by cycles / period of a cycle from point to point.
  Index fir_step;
  Index mirrored;  // The sampler gives only the even points of a row that is its own mirror image.
  std::vector<double> fir_taps;  // These pool or interpolate. If empty, the points are the columns.
};

// The arguments `points` and `spare` need `points_capacity()` elements, and `fine` needs
// `fine_capacity()`. The last two are scratch space.
template <class T>
class BandPlan {
 public:
  const BandOptions options;
  const OutputShape shape;  // That of the output which the rows belong to.

  BandPlan(const BandOptions& given, OutputShape output, bool pooled)
      : options(checked(given, output, pooled)),
        shape(output),
        sampler_(given.first_bin, given.n_bins, given.n_points, given.cycles, given.period) {
    if (pooled) {
      fine_capacity_ = windows_.emplace(given.fir_taps).capacity(given.n_columns);
    } else if (!given.fir_taps.empty()) {
      fine_capacity_ = fir_.emplace(given.fir_taps, given.fir_step).fine_size(given.n_points);
    }
  }

  bool pools() const { return windows_.has_value(); }
  Index points_capacity() const { return sampler_.capacity(); }
  Index fine_capacity() const { return fine_capacity_; }
  double sampling_cost() const { return sampler_.cost(); }

  // Like `Sampler::sample`, but it also completes a mirrored row.
  template <class Bins>
  void sample(Bins bins, Planes<T> points, Planes<T> spare) const {
    if (!options.mirrored) return sampler_.sample(bins, points, spare);
    sampler_.sample(bins, spare, points);
    interleave_mirrored(spare.re, points.re, options.n_points, T(1));
    interleave_mirrored(spare.im, points.im, options.n_points, T(-1));
  }

  // The adjoint of `sample`, with the arguments of `Sampler::adjoint`.
  template <class Consume>
  void sample_adjoint(Planes<T> points, Index count, Planes<T> spare, Consume consume) const {
    if (!options.mirrored) return sampler_.adjoint(points, count, spare, consume);
    points.clear(count, options.n_points);
    deinterleave_mirrored(points.re, spare.re, options.n_points, T(1));
    deinterleave_mirrored(points.im, spare.im, options.n_points, T(-1));
    sampler_.adjoint(spare, options.n_points, points, consume);
  }

  // Writes `count` columns to `out`, and interpolates them if the band has a FIR filter. `pairs`
  // says whether the output is complex.
  FLATTENED void write(Planes<T> points, T* out, Index count, bool pairs) const {
    auto put = [=](Index t, Pack<T> z) {
      prefetch_for_writing(out + (t << pairs));
      if (t + W <= count) return pairs ? store_pairs(out + 2 * t, z) : store(out + t, z.re);
      T last[2 * W];  // The last vector may not fit into the output.
      pairs ? store_pairs(last, z) : store(last, z.re);
      std::copy_n(last, (count - t) << pairs, out + (t << pairs));
    };
    if (fir_) points.clear(options.n_points, options.n_points + W);
    if (fir_ && options.real) {
      fir_->template upsample<false>(points, count, put);
    } else if (fir_) {
      fir_->template upsample<true>(points, count, put);
    } else if (options.real) {
      for (Index t = 0; t < count; t += W) put(t, Pack<T>{load(points.re + t), Vector<T>{}});
    } else {
      for (Index t = 0; t < count; t += W) put(t, points.get(t));
    }
  }

  // The adjoint of `write`. It returns how many points it has filled.
  FLATTENED Index write_adjoint(const T* in, Index count, bool pairs, Planes<T> points,
                                Planes<T> fine) const {
    if (!fir_) {
      load_columns(in, count, pairs, points);
      return count;
    }
    Index n_points = std::min(options.n_points, (fir_->delay() + count - 1) / options.fir_step + 1);
    fine.clear(0, fir_->delay());
    load_columns(in, count, pairs, fine + fir_->delay());
    fine.clear(fir_->delay() + count, fir_->fine_size(n_points));
    fir_->downsample(fine.re, points.re, n_points);
    if (options.real) std::fill_n(points.im, n_points, T());
    else fir_->downsample(fine.im, points.im, n_points);
    return n_points;
  }

  // Averages the power of the points into `count` frames, and writes them to `out`.
  void pool_power(Planes<T> points, Planes<T> fine, T* out, Index count) const {
    pool_product(points, points, fine, out, count, false);
  }

  // Pools a * conj(b) into `count` frames. Unless `pairs` is true, it writes only their real parts.
  FLATTENED void pool_product(Planes<T> a, Planes<T> b, Planes<T> fine, T* out, Index count,
                              bool pairs) const {
    auto pool = [&](T* to, auto values) { windows_->pool(values, fine, to, count, 1 + pairs); };
    if (options.real) {
      pool(out, [=](Index t) { return load(a.re + t) * load(b.re + t); });
      for (Index i = 0; pairs && i < count; i++) out[2 * i + 1] = 0;
    } else {
      pool(out, [=](Index t) { return (a.get(t) * conj(b.get(t))).re; });
      if (pairs) pool(out + 1, [=](Index t) { return (a.get(t) * conj(b.get(t))).im; });
    }
  }

  // Spreads `count` frames of a mask, which are complex if `pairs` is true, and multiplies the
  // points by the result. It returns how many points lie under those frames' windows.
  FLATTENED Index apply_mask(const T* mask, Index count, bool pairs, Planes<T> points,
                             Planes<T> fine) const {
    auto spread = [&](auto consume) { windows_->spread(mask, count, 1 + pairs, fine.re, consume); };
    if (options.real) {
      spread([=](Index t, Vector<T> m) { points.set(t, Pack<T>{m * load(points.re + t), {}}); });
    } else if (pairs) {
      windows_->spread(mask + 1, count, 2, fine.im);
      spread([=](Index t, Vector<T> m) {
        points.set(t, points.get(t) * Pack<T>{m, load(fine.im + t)});
      });
    } else {
      spread([=](Index t, Vector<T> m) {
        Pack<T> z = points.get(t);
        points.set(t, Pack<T>{m * z.re, m * z.im});
      });
    }
    return windows_->n_points(count);
  }

 private:
  static constexpr int W = kLanes<T>;

  static const BandOptions& checked(const BandOptions& o, OutputShape shape, bool pooled) {
    require(o.n_rows >= 1 && o.first_row >= 0 && o.first_row + o.n_rows <= shape.rows, "row");
    require(o.total_columns >= 1 && o.first_column >= 0, "column");
    require(o.first_column + o.total_columns <= shape.columns, "column");
    require(o.first_bin >= 0 && o.first_bin % kTile == 0, "first bin");
    require(o.n_bins >= 1 && o.n_bins % kTile == 0, "number of bins");
    require(o.cycles >= 1 && o.period >= 1 && o.n_points >= 1 && o.n_columns >= 1, "spacing");
    Index n_taps = Index(o.fir_taps.size());
    require(o.fir_step >= 1, "FIR filter");
    bool interpolates = n_taps % o.fir_step == 0 && !(o.fir_step & (o.fir_step - 1));
    require(pooled ? n_taps == 2 * o.fir_step : interpolates, "FIR filter");
    bool enough = o.n_columns <= o.n_points;
    if (pooled) enough = product(o.n_columns - 1, o.fir_step) + n_taps <= o.n_points;
    else if (n_taps) enough = n_taps - o.fir_step + o.n_columns <= product(o.n_points, o.fir_step);
    require(enough, "number of points");
    return o;
  }

  // Turns the `size` even points of a mirrored row's period into all points of its first half. The
  // odd ones there are the even ones of the second half, reversed and conjugated. This works on one
  // plane, and `sign` is -1 for the imaginary one.
  static void interleave_mirrored(const T* even, T* half, Index size, T sign) {
    Index t = 0;
    for (; t + 2 * W <= size; t += 2 * W) {
      Vector<T> late = sign * load(even + size - t / 2 - W);
      store_pairs(half + t, Pack<T>{load(even + t / 2), shuffle<Reverse>(late, late)});
    }
    for (; t < size; t++) half[t] = t % 2 ? sign * even[size - 1 - t / 2] : even[t / 2];
  }

  // This is both the adjoint and the inverse of `interleave_mirrored`.
  static void deinterleave_mirrored(const T* half, T* even, Index size, T sign) {
    Index t = 0;
    for (; t + 2 * W <= size; t += 2 * W) {
      Pack<T> pairs = load_pairs(half + t);
      store(even + t / 2, pairs.re);
      store(even + size - t / 2 - W, sign * shuffle<Reverse>(pairs.im, pairs.im));
    }
    for (; t < size; t++) even[t % 2 ? size - 1 - t / 2 : t / 2] = t % 2 ? sign * half[t] : half[t];
  }

  // Copies `count` columns from the layout of an output tensor into planes.
  void load_columns(const T* in, Index count, bool pairs, Planes<T> to) const {
    if (pairs) {
      Index t = 0;
      for (; t + W <= count; t += W) to.set(t, load_pairs(in + 2 * t));
      for (; t < count; t++) to.re[t] = in[2 * t], to.im[t] = in[2 * t + 1];
    } else {
      std::copy_n(in, count, to.re);
    }
    if (options.real || !pairs) std::fill_n(to.im, count, T());
  }

  Sampler<T> sampler_;
  std::optional<Fir<T>> fir_;
  std::optional<FrameWindows<T>> windows_;
  Index fine_capacity_ = 0;
};

}  // namespace torchcwt
