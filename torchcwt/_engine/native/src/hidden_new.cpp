// `new` and `delete` for the macOS module that Zig builds. No other build uses this file.
//
// Zig links its own C++ library into the module, and that library exports these operators as weak
// symbols. The loader would merge them with the system's, whose exceptions the module cannot catch.
// Zig's linker for macOS takes no list of exports, so hidden definitions replace the library's.
#include <cstdlib>
#include <new>

using std::align_val_t;
using std::size_t;

void* operator new(size_t bytes, align_val_t alignment) {
  void* memory = nullptr;
  if (posix_memalign(&memory, size_t(alignment), bytes ? bytes : 1)) throw std::bad_alloc();
  return memory;
}
void* operator new(size_t bytes) {
  return operator new(bytes, align_val_t(__STDCPP_DEFAULT_NEW_ALIGNMENT__));
}
void* operator new[](size_t bytes) { return operator new(bytes); }
void* operator new[](size_t bytes, align_val_t alignment) { return operator new(bytes, alignment); }

void operator delete(void* memory) noexcept { std::free(memory); }
void operator delete(void* memory, size_t) noexcept { std::free(memory); }
void operator delete(void* memory, align_val_t) noexcept { std::free(memory); }
void operator delete(void* memory, size_t, align_val_t) noexcept { std::free(memory); }
void operator delete[](void* memory) noexcept { std::free(memory); }
void operator delete[](void* memory, size_t) noexcept { std::free(memory); }
void operator delete[](void* memory, align_val_t) noexcept { std::free(memory); }
void operator delete[](void* memory, size_t, align_val_t) noexcept { std::free(memory); }
