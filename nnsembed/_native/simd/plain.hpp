// The primitives in plain C++, which says what x86.hpp and neon.hpp must compute.
#pragma once

#include <type_traits>

#include "simd/types.hpp"

namespace nnsembed {

constexpr bool kHasShuffle = false;  // Whether `look_up` is one instruction.

// Whether a comparison holds in any lane.
inline bool any(u64v mask) {
  uint64_t joined = 0;
  for (size_t lane = 0; lane < kLanes<uint64_t>; ++lane) joined |= mask[lane];
  return joined;
}

// A bit for each lane, set where the lane is negative.
template <class V>
inline auto sign_bits(V x) {
  std::conditional_t<sizeof x[0] == 1, uint64_t, uint32_t> bits = 0;
  for (size_t lane = 0; lane < sizeof x / sizeof x[0]; ++lane) bits |= (x[lane] < 0) << lane;
  return bits;
}

inline u8v gap(u8v a, u8v b) { return a > b ? a - b : b - a; }

// a * b summed over adjacent lanes. Every lane must be below 2^15.
inline i32v pair_products(u16v a, u16v b) {
  return i32v((u32v(a) & 0xffff) * (u32v(b) & 0xffff) + (u32v(a) >> 16) * (u32v(b) >> 16));
}

// The same for bytes. Those of b must be below 128, and each sum below 2^15.
inline u16v pair_products(u8v a, u8v b) {
  return (u16v(a) & 0xff) * (u16v(b) & 0xff) + (u16v(a) >> 8) * (u16v(b) >> 8);
}

// |a - b| summed over each 8 bytes, into the lower of their two 32-bit lanes.
inline i32v gap_sums(u8v a, u8v b) {
  const u16v pairs = u16v(gap(a, b));
  const u64v fours = u64v(pair_products((pairs & 0xff) + (pairs >> 8), splat<uint16_t>(1)));
  return i32v((fours & 0xffffffff) + (fours >> 32));
}

// Of bytes or 16-bit lanes: a + b, or the lane's largest value if that is less.
template <class V>
inline V saturated_sum(V a, V b) {
  return a + (b < ~a ? b : ~a);
}

// The lanes of four vectors in turn, each of which must lie between 0 and 255.
inline u8v to_bytes(i32v a, i32v b, i32v c, i32v d) {
  using Quarter = Vector<uint8_t, kVectorBytes / 4>;
  const Quarter parts[] = {convert<Quarter>(a), convert<Quarter>(b), convert<Quarter>(c),
                           convert<Quarter>(d)};
  return load(reinterpret_cast<const uint8_t*>(parts));
}

// Sixteen bytes, repeated to fill a vector.
inline u8v load_table(const uint8_t* entries) { return load(entries); }

// table[index] for indices below 16.
[[gnu::noinline]] inline u8v look_up(u8v table, u8v indices) {
  uint8_t entries[kVectorBytes], bytes[kVectorBytes];  // Arrays, as single lanes are slow to reach.
  store(entries, table);
  store(bytes, indices);
  for (uint8_t& byte : bytes) byte = entries[byte];
  return load(bytes);
}

}  // namespace nnsembed
