// Vectors of consecutive samples, with real and imaginary parts apart.
//
// The width is the widest that this file is compiled for. Each instruction set is a module of its
// own, because a compiler makes very slow code of vectors that are wider than its registers.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <memory>
#include <new>
#include <type_traits>
#include <utility>

#define INLINE inline __attribute__((always_inline))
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
constexpr Index kTile = 16;  // Runs of bins are multiples of this, and so of every width.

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

// V is a number or a vector.
template <class V>
struct Complex {
  V re, im;
};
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
template <class V, class U>
INLINE Complex<V> operator*(Complex<V> a, Complex<U> b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
template <class V>
INLINE Complex<V> conj(Complex<V> a) {
  return {a.re, -a.im};
}
template <class V>
INLINE Complex<V> times_i(Complex<V> a) {
  return {-a.im, a.re};
}

// Lane i of the result is lane Rule::from(i) of a and b laid end to end.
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

template <int Half>
struct Zip {
  static constexpr int from(int i, int lanes) { return i / 2 + i % 2 * lanes + Half * lanes / 2; }
};
template <int Part>
struct Unzip {
  static constexpr int from(int i, int) { return 2 * i + Part; }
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

// As torch keeps complex numbers: each real part beside its imaginary part.
template <class T>
INLINE Pack<T> load_pairs(const T* from) {
  Vector<T> a = load(from), b = load(from + kLanes<T>);
  return {shuffle<Unzip<0>>(a, b), shuffle<Unzip<1>>(a, b)};
}
template <class T>
INLINE void store_pairs(T* to, Pack<T> z) {
  store(to, shuffle<Zip<0>>(z.re, z.im));
  store(to + kLanes<T>, shuffle<Zip<1>>(z.re, z.im));
}

// Of as many vectors as each has lanes.
template <class T, int Step = 1>
INLINE void transpose(Vector<T>* rows) {
  if constexpr (Step < kLanes<T>) {
    UNROLLED for (int i = 0; i < kLanes<T>; i++) {
      if (i & Step) continue;
      Vector<T> a = rows[i], b = rows[i + Step];
      rows[i] = shuffle<Swap<Step, 0>>(a, b);
      rows[i + Step] = shuffle<Swap<Step, 1>>(a, b);
    }
    transpose<T, 2 * Step>(rows);
  }
}

// Returns what it took off, which is the mean only roughly.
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

// Complex numbers in two arrays.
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

// Owns planes that start as zeros, with room for whole vectors to pass their end.
template <class T>
class Buffer {
 public:
  explicit Buffer(Index size = 0)
      : size_(size),
        // An odd number of cache lines keeps the two planes from competing for the same ones.
        stride_(round_up(size + 2 * kTile, 8 * kTile) + 5 * kTile),
        data_(static_cast<T*>(operator new(2 * stride_ * sizeof(T), kAlignment))) {
    std::fill_n(data_.get(), 2 * stride_, T());
  }
  Index size() const { return size_; }
  Planes<T> planes() const { return {data_.get(), data_.get() + stride_}; }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(T* data) const { operator delete(data, kAlignment); }
  };
  Index size_, stride_;
  std::unique_ptr<T, Free> data_;
};

}  // namespace torchcwt
