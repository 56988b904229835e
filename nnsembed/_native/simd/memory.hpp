// Cache lines: allocating whole ones, and fetching them.
#pragma once

#include <new>
#include <vector>

#include "simd/types.hpp"

namespace nnsembed {

// A vector that straddles two cache lines takes twice as long to load.
template <class T>
struct LineAllocator {
  using value_type = T;
#ifdef __SANITIZE_ADDRESS__
  T* allocate(size_t count) {
    return static_cast<T*>(::operator new(count * sizeof(T), std::align_val_t{kLineBytes}));
  }
  void deallocate(T* values, size_t) { ::operator delete(values, std::align_val_t{kLineBytes}); }
#else
  // Aligned by hand, as glibc's aligned blocks bypass its caches. The byte before says how far.
  [[gnu::noinline]] T* allocate(size_t count) {
    uint8_t* const block = static_cast<uint8_t*>(::operator new(count * sizeof(T) + kLineBytes));
    const size_t skipped = kLineBytes - reinterpret_cast<uintptr_t>(block) % kLineBytes;
    block[skipped - 1] = uint8_t(skipped);
    return reinterpret_cast<T*>(block + skipped);
  }
  void deallocate(T* values, size_t) {
    uint8_t* const start = reinterpret_cast<uint8_t*>(values);
    ::operator delete(start - start[-1]);
  }
#endif
  bool operator==(const LineAllocator&) const = default;
};
template <class T>
using Aligned = std::vector<T, LineAllocator<T>>;

// `count` rounded up to whole cache lines of T.
template <class T>
constexpr size_t padded(size_t count) {
  constexpr size_t per_line = kLineBytes / sizeof(T);
  return (count + per_line - 1) / per_line * per_line;
}

// Into the first-level cache, or with a `Locality` of 2 into the second.
template <int Locality = 3>
inline void prefetch(const void* start, size_t bytes) {
  for (size_t at = 0; at < bytes; at += kLineBytes) {
    __builtin_prefetch(static_cast<const char*>(start) + at, 0, Locality);
  }
  asm volatile("");  // Or GCC deems a caller that only prefetches idle, and drops the call.
}

}  // namespace nnsembed
