// Boundary extension: how a finite signal fills one period. This mirrors extension.py.
#pragma once

#include <stdexcept>
#include <string>
#include <vector>

#include "vectors.hpp"

namespace torchcwt {

// No size may be larger than this, so that sums of a few cannot overflow.
constexpr Index kMaxSize = Index(1) << 40;

inline void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(std::string("the kernel was given a wrong ") + what);
}

// Multiplies two sizes, and throws if the result is too large.
inline Index product(Index a, Index b) {
  Index result;
  require(!__builtin_mul_overflow(a, b, &result) && result <= 1024 * kMaxSize, "size");
  return result;
}

class Extension {
 public:
  // `size` samples of the signal, from index `first` in steps of 1, -1 or 0.
  struct Run {
    Index size, first, step;
  };

  // The period consists of the runs, and then of zeros.
  Extension(Index length, Index period, std::vector<Run> runs)
      : length_(length), period_(period), runs_(std::move(runs)) {
    require(length >= 0 && period >= 1, "length or period");
    for (const Run& run : runs_) {
      require(run.size >= 1 && run.step >= -1 && run.step <= 1, "run");
      for (Index end : {run.first, run.first + (run.size - 1) * run.step})
        require(end >= 0 && end < length, "run");
      require((period -= run.size) >= 0, "period");
    }
  }

  Index length() const { return length_; }

  // Copies `count` samples of the extended signal `x` (length) to `out`, from any index `start`.
  template <class T>
  void read(const T* x, Index start, Index count, T* out) const {
    for_each_piece(start, count, [&](Index at, Index size, const Run* run, Index first) {
      if (!run || run->step == 0) std::fill_n(out + at, size, run ? x[first] : T());
      else if (run->step == 1) std::copy_n(x + first, size, out + at);
      else std::reverse_copy(x + first - size + 1, x + first + 1, out + at);
    });
  }

  // Adds each of the `count` samples of `y` to the sample of `total` that `read` copies it from.
  template <class T>
  void add_adjoint(T* __restrict total, Index start, Index count, const T* y) const {
    for_each_piece(start, count, [&](Index at, Index size, const Run* run, Index first) {
      if (!run) return;
      if (run->step == 1) {
        for (Index i = 0; i < size; i++) total[first + i] += y[at + i];
      } else if (run->step == -1) {
        for (Index i = 0; i < size; i++) total[first - i] += y[at + i];
      } else {
        long double sum = 0;
        for (Index i = 0; i < size; i++) sum += y[at + i];
        total[first] += T(sum);
      }
    });
  }

 private:
  // Splits `count` samples from index `start` into pieces that lie in one run. It calls `visit`
  // with each piece's position among them, its size, its run (null for zeros), and its first
  // sample.
  template <class Visit>
  void for_each_piece(Index start, Index count, Visit visit) const {
    start = modulo(start, period_);
    for (Index at = 0; at < count;) {
      Index offset = start;
      const Run *run = runs_.data(), *end = run + runs_.size();
      for (; run != end && offset >= run->size; run++) offset -= run->size;
      Index size = std::min(run == end ? period_ - start : run->size - offset, count - at);
      if (run == end) visit(at, size, static_cast<const Run*>(nullptr), Index(0));
      else visit(at, size, run, run->first + run->step * offset);
      at += size, start = (start + size) % period_;
    }
  }

  Index length_, period_;
  std::vector<Run> runs_;
};

}  // namespace torchcwt
