// The primitives of plain.hpp for SSSE3, AVX2 and AVX-512.
#pragma once

#include "simd/types.hpp"

#if NNSEMBED_VECTOR_BYTES == 64
#include <immintrin.h>
#define NNSEMBED_X86(name) _mm512_##name
#elif NNSEMBED_VECTOR_BYTES == 32
#include <immintrin.h>
#define NNSEMBED_X86(name) _mm256_##name
#else
#include <tmmintrin.h>
#define NNSEMBED_X86(name) _mm_##name
#endif

namespace nnsembed {

constexpr bool kHasShuffle = true;

using Register = Vector<long long>;

#if NNSEMBED_VECTOR_BYTES == 64
inline uint32_t sign_bits(i32v x) { return _mm512_movepi32_mask(Register(x)); }
inline uint64_t sign_bits(i8v x) { return _mm512_movepi8_mask(Register(x)); }
#else
inline uint32_t sign_bits(i32v x) { return uint32_t(NNSEMBED_X86(movemask_ps)(f32v(x))); }
inline uint64_t sign_bits(i8v x) { return uint32_t(NNSEMBED_X86(movemask_epi8)(Register(x))); }
#endif

inline bool any(u64v mask) { return sign_bits(i32v(mask)) != 0; }

inline u8v gap(u8v a, u8v b) { return (a > b ? a : b) - (a < b ? a : b); }

inline i32v pair_products(u16v a, u16v b) {
  return i32v(NNSEMBED_X86(madd_epi16)(Register(a), Register(b)));
}

inline u16v pair_products(u8v a, u8v b) {
  return u16v(NNSEMBED_X86(maddubs_epi16)(Register(a), Register(b)));
}

inline i32v gap_sums(u8v a, u8v b) {
  return i32v(NNSEMBED_X86(sad_epu8)(Register(a), Register(b)));
}

inline u8v saturated_sum(u8v a, u8v b) {
  return u8v(NNSEMBED_X86(adds_epu8)(Register(a), Register(b)));
}
inline u16v saturated_sum(u16v a, u16v b) {
  return u16v(NNSEMBED_X86(adds_epu16)(Register(a), Register(b)));
}

inline u8v to_bytes(i32v a, i32v b, i32v c, i32v d) {
  const Register low = NNSEMBED_X86(packs_epi32)(Register(a), Register(b));
  const Register high = NNSEMBED_X86(packs_epi32)(Register(c), Register(d));
  const i32v quads = i32v(NNSEMBED_X86(packus_epi16)(low, high));
  // The packing works within each 16 bytes, so its quads are put back in order.
#if NNSEMBED_VECTOR_BYTES == 64
  return u8v(
      __builtin_shufflevector(quads, quads, 0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15));
#elif NNSEMBED_VECTOR_BYTES == 32
  return u8v(__builtin_shufflevector(quads, quads, 0, 4, 1, 5, 2, 6, 3, 7));
#else
  return u8v(quads);
#endif
}

inline u8v load_table(const uint8_t* entries) {
  Vector<long long, 16> table;
  std::memcpy(&table, entries, sizeof table);
#if NNSEMBED_VECTOR_BYTES == 64
  return u8v(_mm512_maskz_broadcast_i32x4(0xffff, table));
#elif NNSEMBED_VECTOR_BYTES == 32
  return u8v(_mm256_broadcastsi128_si256(table));
#else
  return u8v(table);
#endif
}

inline u8v look_up(u8v table, u8v indices) {
  return u8v(NNSEMBED_X86(shuffle_epi8)(Register(table), Register(indices)));
}

}  // namespace nnsembed
