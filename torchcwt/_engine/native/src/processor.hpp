// Finds out which of the kernel's instruction sets can be used.
//
// `__builtin_cpu_supports` is not used, because it sees no AVX2 in a Windows library that Zig links.
#pragma once

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace torchcwt {

// Returns the bytes in the widest vectors that the processor has and the operating system preserves
// when it switches threads. The bits are those of Intel's manual, volume 1, chapters 14 and 15.
inline int widest_vector_bytes() {
#if defined(__x86_64__)
  constexpr unsigned kAvx = bit_OSXSAVE | bit_AVX | bit_FMA;
  constexpr unsigned kAvxRegisters = 0x06, kAvx512Registers = 0xe6;
  auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned eax, ebx, ecx, edx, preserved;
  if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !has(ecx, kAvx)) return 16;
  if (!__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) || !has(ebx, bit_AVX2)) return 16;
  __asm__ volatile("xgetbv" : "=a"(preserved), "=d"(edx) : "c"(0));
  if (has(ebx, bit_AVX512F) && has(preserved, kAvx512Registers)) return 64;
  if (has(preserved, kAvxRegisters)) return 32;
#endif
  return 16;
}

}  // namespace torchcwt
