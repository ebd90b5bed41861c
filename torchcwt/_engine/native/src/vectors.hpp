// SIMD vectors of consecutive samples. Complex numbers keep their real and imaginary parts apart.
//
// The vectors are the widest of the instruction set that this file is compiled for. Each set is a
// module of its own, because compilers make very slow code of vectors wider than the registers.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#define INLINE inline __attribute__((always_inline))
// The loops take callbacks, and a compiler that fails to inline one of them halves the speed. So
// all calls are inlined into a function that is FLATTENED, except those of a function that is
// SHARED.
#define FLATTENED __attribute__((flatten, noinline))
#define SHARED __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 16")

namespace torchcwt {

using Index = std::int64_t;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif
// A range of bins is a multiple of this, and so is a whole number of vectors of any width.
constexpr Index kTile = 16;

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T>
struct VectorOf {
  typedef T type __attribute__((vector_size(kVectorBytes)));
};
template <class T>
using Vector = typename VectorOf<T>::type;

constexpr Index round_up(Index n, Index unit) { return (n + unit - 1) / unit * unit; }
constexpr Index modulo(Index n, Index period) { return (n % period + period) % period; }

template <class T>
INLINE Vector<T> load(const T* from) {
  Vector<T> v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class T>
INLINE void store(T* to, Vector<T> v) {
  // Unlike memcpy, a typed store tells the compiler that it changes no pointer or size.
  typedef T Unaligned __attribute__((vector_size(kVectorBytes), aligned(sizeof(T))));
  *reinterpret_cast<Unaligned*>(to) = v;
}

// V is a real number or a vector of them.
template <class V>
struct Complex {
  V re, im;
};
// A vector of complex numbers.
template <class T>
using Pack = Complex<Vector<T>>;

template <class V>
INLINE Complex<V> operator+(Complex<V> a, Complex<V> b) {
  return {a.re + b.re, a.im + b.im};
}
template <class V>
INLINE Complex<V> operator-(Complex<V> a, Complex<V> b) {
  return {a.re - b.re, a.im - b.im};
}
// If `b` were a copy, Clang would load a scalar's two parts together, and shuffle them apart.
template <class V, class U>
INLINE Complex<V> operator*(Complex<V> a, const Complex<U>& b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
template <class V, class U, class = std::enable_if_t<std::is_floating_point_v<U>>>
INLINE Complex<V> operator*(Complex<V> a, U b) {
  return {a.re * b, a.im * b};
}
template <class V>
INLINE Complex<V> conj(Complex<V> a) {
  return {a.re, -a.im};
}
template <class V>
INLINE Complex<V> times_i(Complex<V> a) {
  return {-a.im, a.re};
}

// Lane i of the result is lane Rule::from(i) of the concatenation of a and b.
template <class Rule, class V, std::size_t... I>
INLINE V shuffle(V a, V b, std::index_sequence<I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Rule::from(I, sizeof...(I))...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Rule::from(I, sizeof...(I))...});
#endif
}
template <class Rule, class V>
INLINE V shuffle(V a, V b) {
  return shuffle<Rule>(a, b, std::make_index_sequence<sizeof a / sizeof a[0]>());
}

// These rules for `shuffle` interleave, deinterleave, reverse, and do one step of a transpose. The
// first two work within groups of `Group` lanes.
template <int Half, int Group>
struct Zip {
  static constexpr int from(int i, int lanes) {
    return i - i % Group + i % Group / 2 + i % 2 * lanes + Half * Group / 2;
  }
};
template <int Part, int Group>
struct Unzip {
  static constexpr int from(int i, int lanes) {
    return i - i % Group + 2 * i % Group + Part + (2 * (i % Group) >= Group ? lanes : 0);
  }
};
struct Reverse {
  static constexpr int from(int i, int lanes) { return lanes - 1 - i; }
};
template <int Step, int Side>
struct Swap {
  static constexpr int from(int i, int lanes) {
    return (i & Step ? lanes + i - Step : i) + Side * Step;
  }
};

// AVX2 is slow to move single numbers between the halves of a vector. So there, numbers are
// rearranged within each half, and the halves are exchanged whole.
template <class T>
constexpr int kShuffleGroup = kVectorBytes == 32 ? kLanes<T> / 2 : kLanes<T>;

template <int Step, class V>
INLINE void exchange(V& a, V& b) {
  const V low = shuffle<Swap<Step, 0>>(a, b);
  b = shuffle<Swap<Step, 1>>(a, b), a = low;
}

// These two convert from and to torch's layout, in which real and imaginary parts alternate.
template <class T>
INLINE Pack<T> load_pairs(const T* from) {
  constexpr int group = kShuffleGroup<T>;
  Vector<T> a = load(from), b = load(from + kLanes<T>);
  if constexpr (group < kLanes<T>) exchange<group>(a, b);
  return {shuffle<Unzip<0, group>>(a, b), shuffle<Unzip<1, group>>(a, b)};
}
template <class T>
INLINE void store_pairs(T* to, Pack<T> z) {
  constexpr int group = kShuffleGroup<T>;
  Vector<T> a = shuffle<Zip<0, group>>(z.re, z.im), b = shuffle<Zip<1, group>>(z.re, z.im);
  if constexpr (group < kLanes<T>) exchange<group>(a, b);
  store(to, a), store(to + kLanes<T>, b);
}

// Transposes a square matrix in place. It has as many vectors as a vector has lanes.
template <class T, int Step = 1>
INLINE void transpose(Vector<T>* rows) {
  if constexpr (Step == 1 && sizeof(T) == 4) {  // The first two steps take one instruction each.
    UNROLLED for (Vector<T>* r = rows; r < rows + kLanes<T>; r += 4) {
      Vector<T> a = shuffle<Zip<0, 4>>(r[0], r[1]), c = shuffle<Zip<1, 4>>(r[0], r[1]);
      Vector<T> b = shuffle<Zip<0, 4>>(r[2], r[3]), d = shuffle<Zip<1, 4>>(r[2], r[3]);
      exchange<2>(a, b), exchange<2>(c, d);
      r[0] = a, r[1] = b, r[2] = c, r[3] = d;
    }
    transpose<T, 4>(rows);
  } else if constexpr (Step < kLanes<T>) {
    UNROLLED for (int i = 0; i < kLanes<T>; i++) {
      if (!(i & Step)) exchange<Step>(rows[i], rows[i + Step]);
    }
    transpose<T, 2 * Step>(rows);
  }
}

// Subtracts roughly their mean from `count` values, and returns exactly what it has subtracted.
template <class T>
T remove_mean(T* values, Index count) {
  Vector<T> sums = {};
  Index whole = count - count % kLanes<T>;
  for (Index i = 0; i < whole; i += kLanes<T>) sums += load(values + i) - values[0];
  T sum = 0;
  for (int lane = 0; lane < kLanes<T>; lane++) sum += sums[lane];
  const T mean = values[0] + sum / count;
  for (Index i = 0; i < count; i++) values[i] -= mean;
  return mean;
}

// A view of complex numbers, as one array of real parts and one of imaginary parts.
template <class T>
struct Planes {
  T *re, *im;

  INLINE Pack<T> get(Index at) const { return {load(re + at), load(im + at)}; }
  INLINE void set(Index at, Pack<T> z) const { store(re + at, z.re), store(im + at, z.im); }
  Planes operator+(Index offset) const { return {re + offset, im + offset}; }
  // Swapping the parts before and after a Fourier transform reverses its direction.
  Planes swapped() const { return {im, re}; }
  void clear(Index start, Index stop) const {
    if (start < stop) std::fill(re + start, re + stop, T()), std::fill(im + start, im + stop, T());
  }
};

}  // namespace torchcwt
