// Hints that make it faster to write a large output, which is fresh memory. None changes a result.
#pragma once

#include <cstddef>
#include <cstdint>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace torchcwt {

// Asks for the cache line that a loop which writes at `at` will reach soon.
inline void prefetch_for_writing(const void* at) {
  constexpr std::uintptr_t kBytesAhead = 2048;
  __builtin_prefetch(reinterpret_cast<void*>(reinterpret_cast<std::uintptr_t>(at) + kBytesAhead),
                     1);
}

// memory.py gives a large output huge pages, except before the first and after the last boundary
// between them. Mapping those small pages in one system call takes half the time of their faults.
constexpr std::uintptr_t kSmallPage = 1 << 12, kHugePage = 1 << 21;

inline void prefault([[maybe_unused]] std::uintptr_t start, [[maybe_unused]] std::uintptr_t stop) {
#ifdef MADV_POPULATE_WRITE  // If Linux is too old for this, the call fails and does no harm.
  start -= start % kSmallPage;
  madvise(reinterpret_cast<void*>(start), stop - start, MADV_POPULATE_WRITE);
#endif
}

inline void prefault_start(const void* output, std::size_t bytes) {
  const auto start = reinterpret_cast<std::uintptr_t>(output);
  if (bytes >= 2 * kHugePage) prefault(start, start + -start % kHugePage);
}

inline void prefault_end(const void* output, std::size_t bytes) {
  const auto stop = reinterpret_cast<std::uintptr_t>(output) + bytes;
  if (bytes >= 2 * kHugePage) prefault(stop - stop % kHugePage, stop);
}

}  // namespace torchcwt
