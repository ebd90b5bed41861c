// The buffers that one task works in, and a pool that keeps a bounded number of bytes of them.
#pragma once

#include <array>
#include <atomic>
#include <thread>

#include "buffer.hpp"

namespace torchcwt {

enum BufferName {
  kSpectrum,
  kSourceSpectrum,
  kGradSpectrum,
  kPoints,
  kSourcePoints,
  kSpare,
  kFine,
  kBuffers
};
template <class T>
using Workspace = std::array<Buffer<T>, kBuffers>;

// Takes a workspace from the pool of its type, and gives it back at the end of its scope.
//
// Fresh memory is slow, since the operating system must clear it. The pool has no lock, which a
// fork could leave locked.
template <class T>
class BorrowedWorkspace {
 public:
  BorrowedWorkspace() {
    for (std::size_t i = 0; i < kSlots && !workspace_; i++) {
      if (slot(i).load(std::memory_order_relaxed)) workspace_.reset(slot(i).exchange(nullptr));
    }
    if (workspace_) kept_bytes -= bytes();
    else workspace_ = std::make_unique<Workspace<T>>();
  }

  ~BorrowedWorkspace() {
    const std::size_t size = bytes();
    const bool fits = (kept_bytes += size) <= kMaxKeptBytes;
    for (std::size_t i = 0; fits && i < kSlots; i++) {
      Workspace<T>* empty = nullptr;
      if (slot(i).compare_exchange_strong(empty, workspace_.get())) {
        workspace_.release();
        return;
      }
    }
    kept_bytes -= size;
  }

  Workspace<T>& operator*() const { return *workspace_; }

 private:
  static constexpr std::size_t kSlots = 251, kMaxKeptBytes = 80 << 20;
  static inline std::atomic<Workspace<T>*> slots[kSlots];
  static inline std::atomic<std::size_t> kept_bytes;

  // Each thread tries a slot of its own first, whose workspace is probably still in its cache.
  std::atomic<Workspace<T>*>& slot(std::size_t i) const { return slots[(home_ + i) % kSlots]; }

  std::size_t bytes() const {
    std::size_t total = 0;
    for (const Buffer<T>& buffer : *workspace_) total += buffer.bytes();
    return total;
  }

  const std::size_t home_ = std::hash<std::thread::id>()(std::this_thread::get_id()) % kSlots;
  std::unique_ptr<Workspace<T>> workspace_;
};

}  // namespace torchcwt
