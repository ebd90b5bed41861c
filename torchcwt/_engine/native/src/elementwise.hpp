// The steps after a transform that treat each value by itself, each in one pass over the memory.
//
// _engine/shrinking.py and _engine/compression.py have the same formulas in torch.
#pragma once

#include <cmath>

#include "block.hpp"
#include "threads.hpp"

namespace torchcwt {

// The tensors of one call, which is the backward pass if it has `grad`. Each is (rows, columns).
template <class T>
struct ElementwiseCall {
  Array<T> values;
  Array<T> grad;    // The gradient of the step's result.
  Array<T> output;  // The result, or the gradient of `values`. It may be `values` itself.
};

// What a step makes of one vector: its output, and a term of its row's sum.
template <class T>
struct StepResult {
  Vector<T> output, term;
};

// Runs `step(row, values, grad)` on all vectors, and returns each row's sum of the terms. In the
// forward pass `grad` is zero. Each piece of a row has a sum of its own, so no result depends on
// the number of threads.
template <class T, class Step>
std::vector<double> for_each_vector(const ElementwiseCall<T>& call, Index n_rows, Threads& threads,
                                    Step step) {
  constexpr int W = kLanes<T>;
  constexpr Index kPieceSize = 1 << 15;  // Fewer numbers are not worth a thread.
  const Index total = call.values.size;
  require(n_rows > 0 && total % n_rows == 0, "size of the values");
  for (const Array<T>& other : {call.grad, call.output})
    require(!other.data || other.size == total, "size of an output");
  const Index row_size = total / n_rows, per_row = round_up(row_size, kPieceSize) / kPieceSize;
  const Index n_pieces = n_rows * per_row;
  const Index n_tasks = std::clamp<Index>(total / kPieceSize, 1, 4 * threads.count);

  auto run_piece = [=](Index row, Index at, Index size) FLATTENED {
    const T *values = call.values.data, *grads = call.grad.data;
    T* output = call.output.data;
    Vector<T> sum = {};
    const Index stop = at + size;
    for (; at + W <= stop; at += W) {
      const StepResult<T> result =
          step(row, load(values + at), grads ? load(grads + at) : Vector<T>{});
      if (output) prefetch_for_writing(output + at), store(output + at, result.output);
      sum += result.term;
    }
    if (at < stop) {  // The last numbers are padded to a vector with zeros.
      T padded[2][W] = {};
      std::copy(values + at, values + stop, padded[0]);
      if (grads) std::copy(grads + at, grads + stop, padded[1]);
      const StepResult<T> result = step(row, load(padded[0]), load(padded[1]));
      store(padded[0], result.output);
      if (output) std::copy_n(padded[0], stop - at, output + at);
      sum += result.term;
    }
    double lanes = 0;
    for (int i = 0; i < W; i++) lanes += sum[i];
    return lanes;
  };
  std::vector<double> by_piece(n_pieces), by_row(n_rows);
  threads.run(int(n_tasks), [&](int task) {
    if (task == 0) prefault_start(call.output.data, call.output.size * sizeof(T));
    if (task == n_tasks - 1) prefault_end(call.output.data, call.output.size * sizeof(T));
    for (Index i = n_pieces * task / n_tasks; i < n_pieces * (task + 1) / n_tasks; i++) {
      const Index row = i / per_row, start = i % per_row * kPieceSize;
      by_piece[i] = run_piece(row, row * row_size + start, std::min(kPieceSize, row_size - start));
    }
  });
  for (Index i = 0; i < n_pieces; i++) by_row[i / per_row] += by_piece[i];
  return by_row;
}

template <class V>
INLINE V root(V v) {
  for (std::size_t i = 0; i < sizeof v / sizeof v[0]; i++) v[i] = std::sqrt(v[i]);
  return v;
}

struct SwapParts {
  static constexpr int from(int i, int) { return i ^ 1; }
};

// Returns the real part of a * conj(b). For complex numbers, the lanes of both parts hold it.
template <class V>
INLINE V dot(V a, V b, bool complex) {
  const V product = a * b;
  return complex ? product + shuffle<SwapParts>(product, product) : product;
}

// Multiplies each value c by 1 - u, where u is (t / |c|)^power but at most 1. The power is 1 or 2.
//
// `reciprocals` (rows) holds 1 / t. The backward pass writes the gradients of their logarithms to
// `grad_logs` (rows).
template <class T>
void shrink(const ElementwiseCall<T>& call, Index power, bool complex, Array<T> reciprocals,
            Array<T> grad_logs, Threads& threads) {
  using V = Vector<T>;
  const bool backward = call.grad.data;
  require(power == 1 || power == 2, "power");
  require(grad_logs.size == (backward ? reciprocals.size : 0), "size of a gradient");
  auto step = [=](Index row, V c, V grad) -> StepResult<T> {
    const T reciprocal = reciprocals.data[row];
    const V zero = {}, one = zero + 1, ratio = dot(c * reciprocal, c * reciprocal, complex);
    const V inverse = one / (ratio < one ? one : ratio);
    const V removed = power == 1 ? root(inverse) : inverse;
    if (!backward) return {c * (one - removed), zero};
    const V along = ratio < one ? zero : T(power) * removed * dot(c, grad, complex);
    // In this order, no product overflows for a threshold that is nearly zero.
    return {grad * (one - removed) + along * inverse * reciprocal * c * reciprocal, along};
  };
  const std::vector<double> sums = for_each_vector(call, reciprocals.size, threads, step);
  for (Index row = 0; row < grad_logs.size; row++)
    grad_logs.data[row] = T(sums[row] / (1 + complex));
}

// Multiplies each value c by the share of it that is noise, given its row's `powers` P (rows). That
// is (P / |c|^2)^2 but at most 1. With a pilot estimate e in `call.grad`, it is P / (P + |e|^2).
template <class T>
void noise_part(const ElementwiseCall<T>& call, bool complex, Array<T> powers, Threads& threads) {
  using V = Vector<T>;
  const bool has_pilot = call.grad.data;
  for_each_vector(call, powers.size, threads, [=](Index row, V c, V pilot) -> StepResult<T> {
    const V zero = {}, power = zero + powers.data[row];
    if (has_pilot) return {c * power / (power + dot(pilot, pilot, complex)), zero};
    const V own = dot(c, c, complex), ratio = power / (own < power ? power : own);
    return {c * ratio * ratio, zero};
  });
}

// Adds `eps` to each power, or with `roots` to its square root. A root of a power up to `floor` is
// 0. If `eps` is not 0, the caller takes the logarithm, and the backward pass includes that.
template <class T>
void compress(const ElementwiseCall<T>& call, bool roots, T floor, T eps, Threads& threads) {
  using V = Vector<T>;
  const bool backward = call.grad.data;
  for_each_vector(call, 1, threads, [=](Index, V power, V grad) -> StepResult<T> {
    const V zero = {};
    if (!roots) return {backward ? grad / (power + eps) : power + eps, zero};
    const V amplitude = root(power);
    if (!backward) return {(power <= floor ? zero : amplitude) + eps, zero};
    const V reciprocal_slope = 2 * (eps ? power + eps * amplitude : amplitude);
    return {power <= floor ? zero : grad / reciprocal_slope, zero};
  });
}

}  // namespace torchcwt
