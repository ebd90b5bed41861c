// A SIMD FFT of lanes * M points, for any M with no prime factor above 7.
//
// It is the four-step algorithm. Number the bins k + M * j and the points lanes * m + l. The sum
// over j is a short transform across vectors. A transpose then puts l into the lanes, and the sum
// over k is a mixed-radix FFT of M whole vectors, whose results lie in time order.
#pragma once

#include <cmath>
#include <vector>

#include "buffer.hpp"

namespace torchcwt {

// Gives exp(2 pi i n / period), as a product from two short tables that are more precise than T.
template <class T>
class Roots {
 public:
  explicit Roots(Index period) {
    while ((period >> bits_) > (Index(1) << bits_)) bits_++;
    for (Index n = 0; n < Index(1) << bits_; n++) fine_.push_back(root(n, period));
    for (Index n = 0; n <= period >> bits_; n++) coarse_.push_back(root(n << bits_, period));
  }
  // n must be from 0 to the period.
  Complex<T> operator()(Index n) const {
    Complex<Wide> z = coarse_[n >> bits_] * fine_[n & ((Index(1) << bits_) - 1)];
    return {T(z.re), T(z.im)};
  }

 private:
  using Wide = std::conditional_t<std::is_same_v<T, float>, double, long double>;
  static Complex<Wide> root(Index n, Index period) {
    Wide angle =
        Wide(6.283185307179586476925286766559L) * (2 * n > period ? n - period : n) / period;
    return {std::cos(angle), std::sin(angle)};
  }
  int bits_ = 0;
  std::vector<Complex<Wide>> fine_, coarse_;
};

// Computes cos(2 pi n / period) at compile time, by its Taylor series.
constexpr long double cosine(int n, int period) {
  n = modulo(n, period);
  long double x = 6.283185307179586476925286766559L * std::min(n, period - n) / period;
  long double term = 1, sum = 1;
  for (int k = 2; k < 40; k += 2) sum += term *= -x * x / (k * (k - 1));
  return sum;
}

template <class T, int R>
struct UnitRoots {
  Complex<T> at[R] = {};
  constexpr UnitRoots() {
    for (int n = 0; n < R; n++) at[n] = {T(cosine(n, R)), T(cosine(4 * n - R, 4 * R))};
  }
};

// Transforms R vectors: it calls `put(m, z)` with z the sum of `get(k)` exp(2 pi i k m / R).
//
// Each input is read as late as possible, and each output is passed on at once, so that few
// registers are in use at a time. All inputs are read before the first output.
template <class T, int R, class Get, class Put>
INLINE void butterfly(Get get, Put put) {
  constexpr UnitRoots<T, R> roots;
  constexpr int half = R / 2;
  if constexpr (R == 1) {
    put(0, get(0));
  } else if constexpr (R % 2 == 0) {
    Pack<T> even[half];
    auto combine = [&](int m, Pack<T> odd) {
      const Complex<T> w = roots.at[m];
      Pack<T> z = m == 0           ? odd
                  : 4 * m == R     ? times_i(odd)
                  : 8 * m == R     ? (odd + times_i(odd)) * w.im
                  : 8 * m == 3 * R ? (times_i(odd) - odd) * w.im
                                   : odd * w;
      put(m, even[m] + z), put(m + half, even[m] - z);
    };
    butterfly<T, half>([&](int k) { return get(2 * k); }, [&](int m, Pack<T> z) { even[m] = z; });
    butterfly<T, half>([&](int k) { return get(2 * k + 1); }, combine);
  } else {
    Pack<T> sums[half], differences[half];
    UNROLLED for (int k = 1; k <= half; k++) {
      const Pack<T> a = get(k), b = get(R - k);
      sums[k - 1] = a + b, differences[k - 1] = a - b;
    }
    Pack<T> first = get(0), total = first;
    UNROLLED for (int k = 0; k < half; k++) total = total + sums[k];
    put(0, total);
    UNROLLED for (int m = 1; m <= half; m++) {
      Pack<T> even = first + sums[0] * roots.at[m].re, odd = differences[0] * roots.at[m].im;
      UNROLLED for (int k = 2; k <= half; k++) {
        const Complex<T> w = roots.at[k * m % R];
        even = even + sums[k - 1] * w.re, odd = odd + differences[k - 1] * w.im;
      }
      put(m, even + times_i(odd)), put(R - m, even - times_i(odd));
    }
  }
}

template <class T>
class Fft {
 public:
  static bool supports(Index size) {
    if (size % W) return false;
    for (int prime : {2, 3, 5, 7})
      while (size % prime == 0) size /= prime;
    return size == 1;
  }

  // Returns a supported size from `minimum` on that is fast, and is a multiple of `kTile`.
  static Index next_size(Index minimum) {
    Index best = kTile;
    while (best < minimum) best *= 2;
    for (Index odd : {3, 5, 9, 15, 25, 27, 45}) {
      Index size = odd * kTile;
      while (size < minimum) size *= 2;
      best = std::min(best, size);
    }
    return best;
  }

  explicit Fft(Index size)
      : size_(size), vectors_(size / W), lane_twiddles_(round_up(vectors_, W) * (W - 1)) {
    Roots<T> roots(size);
    Planes<T> lanes = lane_twiddles_.planes();
    for (Index k = 0; k < vectors_; k++)
      for (int l = 1; l < W; l++) {
        const Complex<T> z = roots(k * l);
        const Index at = (k - k % W) * (W - 1) + (l - 1) * W + k % W;
        lanes.re[at] = z.re, lanes.im[at] = z.im;
      }
    for (Index span = 1; span < vectors_; span *= passes_.back().radix) {
      Pass pass{next_radix(vectors_ / span), span, {}};
      for (Index k = 0; k < span; k++)
        for (int r = 1; r < pass.radix; r++)
          pass.twiddles.push_back(roots(k * r * (size / (span * pass.radix))));
      passes_.push_back(std::move(pass));
    }
    for (Index k = 0; k < vectors_; k++) {
      Index rest = k, position = 0;
      for (auto pass = passes_.rbegin(); pass != passes_.rend(); ++pass)
        position += rest % pass->radix * pass->span, rest /= pass->radix;
      order_.push_back(position * W);
    }
    order_.resize(round_up(vectors_, W), size);  // Any surplus vectors land in the spare room.
  }

  Index size() const { return size_; }

  // Sets out[m] to the sum of in[k] exp(2 pi i k m / size). The two arrays must not overlap,
  // and each needs room for one more vector.
  SHARED void inverse(Planes<T> in, Planes<T> out) const {
    across_lanes(in, out);
    along_vectors(out, int(passes_.size()));
  }
  void forward(Planes<T> in, Planes<T> out) const { inverse(in.swapped(), out.swapped()); }

 private:
  static constexpr int W = kLanes<T>;
  static constexpr Index kL1Vectors = 16384 / (2 * kVectorBytes);  // So many stay in the L1 cache.

  // One pass of decimation in time, which joins `radix` transforms of `span` vectors each.
  struct Pass {
    int radix;
    Index span;
    std::vector<Complex<T>> twiddles;
  };

  static int next_radix(Index rest) {
    Index twos = rest & -rest;
    if (twos >= 8 && twos != 16) return 8;
    for (int radix : {4, 2, 3, 5})
      if (rest % radix == 0) return radix;
    return 7;
  }

  // Does the sum over j, the twiddles and the transpose, and stores the vectors in the order that
  // the passes expect.
  FLATTENED void across_lanes(Planes<T> in, Planes<T> out) const {
    const Index vectors = vectors_, *order = order_.data();
    const Planes<T> lanes = lane_twiddles_.planes();
    for (Index k = 0; k < vectors; k += W) {
      Vector<T> re[W], im[W];
      auto twiddle = [&](int l, Pack<T> z) {
        if (l) z = z * lanes.get(k * (W - 1) + (l - 1) * W);
        re[l] = z.re, im[l] = z.im;
      };
      butterfly<T, W>([&](int j) { return in.get(k + j * vectors); }, twiddle);
      transpose<T>(re);
      UNROLLED for (int i = 0; i < W; i++) store(out.re + order[k + i], re[i]);
      transpose<T>(im);
      UNROLLED for (int i = 0; i < W; i++) store(out.im + order[k + i], im[i]);
    }
  }

  // Runs the first `count` passes. It recurses depth first until a block fits the cache.
  void along_vectors(Planes<T> data, int count) const {
    if (!count) return;
    const Pass& last = passes_[count - 1];
    Index vectors = last.span * last.radix;
    bool cached = vectors <= kL1Vectors;
    for (int r = 0; r < last.radix && !cached; r++)
      along_vectors(data + r * last.span * W, count - 1);
    for (int i = cached ? 0 : count - 1; i < count; i++) {
      switch (passes_[i].radix) {
        case 2: run<2>(passes_[i], data, vectors); break;
        case 3: run<3>(passes_[i], data, vectors); break;
        case 4: run<4>(passes_[i], data, vectors); break;
        case 5: run<5>(passes_[i], data, vectors); break;
        case 7: run<7>(passes_[i], data, vectors); break;
        default: run<8>(passes_[i], data, vectors);
      }
    }
  }

  template <int R>
  FLATTENED static void run(const Pass& pass, Planes<T> data, Index vectors) {
    const Index step = pass.span * W, size = vectors * W;
    if (pass.span == 1) {  // All twiddles of the first pass are 1.
      for (Index at = 0; at < size; at += R * W)
        butterfly<T, R>([=](int r) { return data.get(at + r * W); },
                        [=](int r, Pack<T> z) { data.set(at + r * W, z); });
      return;
    }
    for (Index block = 0; block < size; block += R * step) {
      const Complex<T>* twiddles = pass.twiddles.data();
      for (Index at = block; at < block + step; at += W, twiddles += R - 1) {
        const Planes<T> own = data + at;
        butterfly<T, R>([=](int r) { return r ? own.get(r * step) * twiddles[r - 1] : own.get(0); },
                        [=](int r, Pack<T> z) { own.set(r * step, z); });
      }
    }
  }

  Index size_, vectors_;
  Buffer<T> lane_twiddles_;   // exp(2 pi i k l / size), in the order that `across_lanes` reads.
  std::vector<Index> order_;  // The digit-reversed position of each vector k.
  std::vector<Pass> passes_;
};

}  // namespace torchcwt
