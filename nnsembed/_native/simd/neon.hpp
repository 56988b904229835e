// The primitives of plain.hpp for 64-bit ARM.
#pragma once

#include <arm_neon.h>

#include "simd/types.hpp"

namespace nnsembed {

constexpr bool kHasShuffle = true;

inline bool any(u64v mask) { return vmaxvq_u32(uint32x4_t(mask)) != 0; }

inline uint32_t sign_bits(i32v x) { return vaddvq_u32(uint32x4_t((x < 0) & i32v{1, 2, 4, 8})); }

inline uint64_t sign_bits(i8v x) {
  const uint8x16_t bits = uint8x16_t(u64v(x < 0) & 0x8040201008040201);
  return uint64_t{vaddv_u8(vget_high_u8(bits))} << 8 | vaddv_u8(vget_low_u8(bits));
}

inline u8v gap(u8v a, u8v b) { return u8v(vabdq_u8(uint8x16_t(a), uint8x16_t(b))); }

inline i32v pair_products(u16v a, u16v b) {
  const uint16x8_t x = uint16x8_t(a), y = uint16x8_t(b);
  return i32v(vpaddq_u32(vmull_u16(vget_low_u16(x), vget_low_u16(y)), vmull_high_u16(x, y)));
}

inline u16v pair_products(u8v a, u8v b) {
  const uint8x16_t x = uint8x16_t(a), y = uint8x16_t(b);
  return u16v(vpaddq_u16(vmull_u8(vget_low_u8(x), vget_low_u8(y)), vmull_high_u8(x, y)));
}

inline i32v gap_sums(u8v a, u8v b) {
  return i32v(vpaddlq_u32(vpaddlq_u16(vpaddlq_u8(uint8x16_t(gap(a, b))))));
}

inline u8v saturated_sum(u8v a, u8v b) { return u8v(vqaddq_u8(uint8x16_t(a), uint8x16_t(b))); }
inline u16v saturated_sum(u16v a, u16v b) { return u16v(vqaddq_u16(uint16x8_t(a), uint16x8_t(b))); }

inline u8v to_bytes(i32v a, i32v b, i32v c, i32v d) {
  const uint16x8_t low = vuzp1q_u16(uint16x8_t(a), uint16x8_t(b));
  const uint16x8_t high = vuzp1q_u16(uint16x8_t(c), uint16x8_t(d));
  return u8v(vuzp1q_u8(uint8x16_t(low), uint8x16_t(high)));
}

inline u8v load_table(const uint8_t* entries) { return load(entries); }

inline u8v look_up(u8v table, u8v indices) {
  return u8v(vqtbl1q_u8(uint8x16_t(table), uint8x16_t(indices)));
}

}  // namespace nnsembed
