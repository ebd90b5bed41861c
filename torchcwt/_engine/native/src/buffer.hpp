// Aligned memory for two planes of numbers.
#pragma once

#include <cstdlib>
#include <memory>
#include <new>

#if __has_include(<sys/mman.h>)
#include <sys/mman.h>
#endif

#include "vectors.hpp"

namespace torchcwt {

// Frees what `allocate_zeros` has returned.
struct Deallocate {
  std::size_t mapped_bytes = 0;

  void operator()(void* memory) const {
#ifdef MAP_ANON
    if (mapped_bytes) return void(munmap(memory, mapped_bytes));
#endif
    std::free(memory);
  }
};

// Large memory is mapped, because `free` may keep it for the thread that allocated it.
inline std::unique_ptr<void, Deallocate> allocate_zeros(std::size_t bytes) {
#ifdef MAP_ANON
  if (bytes >= 1 << 20) {
    void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
    if (memory == MAP_FAILED) throw std::bad_alloc();
    return {memory, Deallocate{bytes}};
  }
#endif
  void* memory = std::calloc(bytes, 1);
  if (!memory) throw std::bad_alloc();
  return {memory, Deallocate{}};
}

// Owns two planes that start as zeros. They have spare room, so a vector may pass their end.
//
// They are aligned by hand, since the aligned `operator new` needs macOS 10.13.
template <class T>
class Buffer {
 public:
  explicit Buffer(Index size = 0)
      : size_(size),
        // An odd number of cache lines keeps the two planes from competing for the same ones.
        stride_(round_up(size + 2 * kTile, 8 * kTile) + 5 * kTile),
        memory_(allocate_zeros(bytes())),
        data_(reinterpret_cast<T*>(
            (reinterpret_cast<std::uintptr_t>(memory_.get()) + kAlignment - 1) / kAlignment *
            kAlignment)) {}

  Index size() const { return size_; }
  std::size_t bytes() const { return 2 * stride_ * sizeof(T) + kAlignment; }
  Planes<T> planes() const { return {data_, data_ + stride_}; }

 private:
  static constexpr std::size_t kAlignment = 64;
  Index size_, stride_;
  std::unique_ptr<void, Deallocate> memory_;
  T* data_;
};

}  // namespace torchcwt
