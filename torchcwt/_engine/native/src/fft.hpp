// A SIMD FFT of lanes * M points, for any M with no prime factor above 7.
//
// It is the four-step algorithm. Number the bins k + M * j and the points lanes * m + l. The sum
// over j is a short transform across vectors. A transpose then puts l into the lanes, and the sum
// over k is a mixed-radix FFT of M whole vectors, whose results lie in time order.
#pragma once

#include <cmath>
#include <vector>

#include "vectors.hpp"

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

// Transforms R vectors in place, so that v[m] becomes the sum of v[k] exp(2 pi i k m / R).
template <class T, int R>
INLINE void butterfly(Pack<T>* v) {
  constexpr UnitRoots<T, R> roots;
  constexpr int half = R / 2;
  if constexpr (R % 2 == 0) {
    Pack<T> even[half], odd[half];
    UNROLLED for (int k = 0; k < half; k++) even[k] = v[2 * k], odd[k] = v[2 * k + 1];
    butterfly<T, half>(even), butterfly<T, half>(odd);
    UNROLLED for (int m = 0; m < half; m++) {
      Pack<T> rotated = m == 0 ? odd[m] : 4 * m == R ? times_i(odd[m]) : odd[m] * roots.at[m];
      v[m] = even[m] + rotated, v[m + half] = even[m] - rotated;
    }
  } else if constexpr (R > 1) {
    Pack<T> first = v[0], sums[half], differences[half];
    UNROLLED for (int k = 1; k <= half; k++) {
      sums[k - 1] = v[k] + v[R - k], differences[k - 1] = v[k] - v[R - k];
      v[0] = v[0] + sums[k - 1];
    }
    UNROLLED for (int m = 1; m <= half; m++) {
      Pack<T> even = first, odd = {};
      UNROLLED for (int k = 1; k <= half; k++) {
        Complex<T> w = roots.at[k * m % R];
        even.re += w.re * sums[k - 1].re, even.im += w.re * sums[k - 1].im;
        odd.re += w.im * differences[k - 1].re, odd.im += w.im * differences[k - 1].im;
      }
      v[m] = even + times_i(odd), v[R - m] = even - times_i(odd);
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

  explicit Fft(Index size) : size_(size), vectors_(size / W), lane_twiddles_(size) {
    Roots<T> roots(size);
    Planes<T> lanes = lane_twiddles_.planes();
    for (Index k = 0; k < vectors_; k++)
      for (int l = 0; l < W; l++) {
        Complex<T> z = roots(k * l);
        lanes.re[k * W + l] = z.re, lanes.im[k * W + l] = z.im;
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
  }

  Index size() const { return size_; }

  // Sets out[m] to the sum of in[k] exp(2 pi i k m / size). The two arrays must not overlap.
  void inverse(Planes<T> in, Planes<T> out) const {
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

  // Does the sum over j, the transpose and the twiddles, and stores the vectors in the order that
  // the passes expect.
  void across_lanes(Planes<T> in, Planes<T> out) const {
    const Index vectors = vectors_, *order = order_.data();
    const Planes<T> lanes = lane_twiddles_.planes();
    for (Index k = 0; k < vectors; k += W) {
      Pack<T> v[W];
      UNROLLED for (int j = 0; j < W; j++) v[j] = in.get(k + j * vectors);
      butterfly<T, W>(v);
      Vector<T> re[W], im[W];
      UNROLLED for (int l = 0; l < W; l++) re[l] = v[l].re, im[l] = v[l].im;
      transpose<T>(re), transpose<T>(im);
      UNROLLED for (int i = 0; i < W; i++) if (k + i < vectors)
          out.set(order[k + i], Pack<T>{re[i], im[i]} * lanes.get((k + i) * W));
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
  static void run(const Pass& pass, Planes<T> data, Index vectors) {
    const Index step = pass.span * W;
    for (Index block = 0; block < vectors * W; block += R * step) {
      const Complex<T>* twiddles = pass.twiddles.data();
      for (Index at = block; at < block + step; at += W, twiddles += R - 1) {
        Pack<T> v[R];
        UNROLLED for (int r = 0; r < R; r++) v[r] = data.get(at + r * step);
        if (at > block) {
          UNROLLED for (int r = 1; r < R; r++) v[r] = v[r] * twiddles[r - 1];
        }
        butterfly<T, R>(v);
        UNROLLED for (int r = 0; r < R; r++) data.set(at + r * step, v[r]);
      }
    }
  }

  Index size_, vectors_;
  Buffer<T> lane_twiddles_;   // exp(2 pi i k l / size), for each vector k and lane l.
  std::vector<Index> order_;  // The digit-reversed position of each vector k.
  std::vector<Pass> passes_;
};

}  // namespace torchcwt
