// Vectors as wide as the instruction set being compiled for. Only this file names an intrinsic.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <type_traits>
#include <utility>
#include <vector>

#if NNSEMBED_VECTOR_BYTES == 64 && defined(__AVX512BW__)
#define NNSEMBED_X86(name) _mm512_##name
#elif NNSEMBED_VECTOR_BYTES == 32 && defined(__AVX2__)
#define NNSEMBED_X86(name) _mm256_##name
#elif NNSEMBED_VECTOR_BYTES == 16 && defined(__SSE2__)
#define NNSEMBED_X86(name) _mm_##name
#endif
#ifdef NNSEMBED_X86
#include <immintrin.h>
#endif

namespace nnsembed {

constexpr size_t kVectorBytes = NNSEMBED_VECTOR_BYTES;
constexpr size_t kLineBytes = 64;  // A cache line, and the widest vector.

template <class T, size_t Bytes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};
template <class T, size_t Bytes = kVectorBytes>
using Vector = typename VectorOf<T, Bytes>::type;
template <class T>
constexpr size_t kLanes = kVectorBytes / sizeof(T);

using u8v = Vector<uint8_t>;
using i8v = Vector<int8_t>;
using u16v = Vector<uint16_t>;
using i32v = Vector<int32_t>;
using u32v = Vector<uint32_t>;
using u64v = Vector<uint64_t>;
using f32v = Vector<float>;
using f64v = Vector<double>;
using f32x4 = Vector<float, 16>;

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
  T* allocate(size_t count) {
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

template <class T>
inline Vector<T> load(const T* from) {
  Vector<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class T>
inline void store(T* to, Vector<T> vector) {
  std::memcpy(to, &vector, sizeof vector);
}

template <class T>
inline Vector<T> splat(T value) {
  return value - Vector<T>{};
}

inline i32v lane_numbers() {
  i32v numbers;
  for (size_t lane = 0; lane < kLanes<int32_t>; ++lane) numbers[lane] = int32_t(lane);
  return numbers;
}

template <class To, class From>
inline To convert(From vector) {
  return __builtin_convertvector(vector, To);
}

struct Plus {
  template <class V>
  V operator()(V a, V b) const {
    return a + b;
  }
};

// Both give b if either is NaN. GCC finds x86's instructions for that only if b is no constant.
inline constexpr struct Larger {
  auto operator()(auto a, auto b) const { return a > b ? a : b; }
#if defined(NNSEMBED_X86) && NNSEMBED_VECTOR_BYTES <= 32
  f32v operator()(f32v a, f32v b) const { return NNSEMBED_X86(max_ps)(a, b); }
  f64v operator()(f64v a, f64v b) const { return NNSEMBED_X86(max_pd)(a, b); }
#endif
} larger;

inline constexpr struct Smaller {
  auto operator()(auto a, auto b) const { return a < b ? a : b; }
#if defined(NNSEMBED_X86) && NNSEMBED_VECTOR_BYTES <= 32
  f32v operator()(f32v a, f32v b) const { return NNSEMBED_X86(min_ps)(a, b); }
  f64v operator()(f64v a, f64v b) const { return NNSEMBED_X86(min_pd)(a, b); }
#endif
} smaller;

inline f32v magnitude(f32v x) { return f32v(u32v(x) & 0x7fffffffu); }
inline f64v magnitude(f64v x) { return f64v(u64v(x) & ~(uint64_t{1} << 63)); }

// Whether a comparison holds in any lane.
template <class Mask>
inline bool any(Mask mask) {
#if defined(NNSEMBED_X86) && NNSEMBED_VECTOR_BYTES <= 32
  if constexpr (sizeof mask == kVectorBytes) {
    return NNSEMBED_X86(movemask_epi8)(Vector<long long>(mask)) != 0;
  }
#endif
  uint64_t words[sizeof mask / 8], joined = 0;
  std::memcpy(words, &mask, sizeof mask);
  for (const uint64_t word : words) joined |= word;
  return joined;
}

// Joins the halves of a vector until 16 bytes are left.
template <class V, class Join>
inline auto narrow(V vector, Join join) {
  if constexpr (sizeof vector == 16) {
    return vector;
  } else {
    Vector<std::remove_cvref_t<decltype(vector[0])>, sizeof vector / 2> halves[2];
    std::memcpy(halves, &vector, sizeof vector);
    return narrow(join(halves[0], halves[1]), join);
  }
}

template <class V, class Join = Plus>
inline auto reduce(V vector, Join join = {}) {
  const auto last = narrow(vector, join);
  if constexpr (sizeof last[0] == 8) {
    return join(last[0], last[1]);
  } else {
    const auto pairs = join(last, decltype(last){last[2], last[3], last[0], last[1]});
    return join(pairs, decltype(last){pairs[1], pairs[0], pairs[3], pairs[2]})[0];
  }
}

// The last lane of `before`, then all but the last of `vector`.
template <class V>
inline V shifted_in(V before, V vector) {
  constexpr size_t lanes = sizeof vector / sizeof vector[0];
  return [&]<size_t... Lane>(std::index_sequence<Lane...>) {
    return __builtin_shufflevector(before, vector, (Lane + lanes - 1)...);
  }(std::make_index_sequence<lanes>());
}

// One vector of floats from two of doubles.
inline f32v to_floats(f64v low, f64v high) {
  const Vector<float, kVectorBytes / 2> a = convert<Vector<float, kVectorBytes / 2>>(low),
                                        b = convert<Vector<float, kVectorBytes / 2>>(high);
  return [&]<size_t... Lane>(std::index_sequence<Lane...>) {
    return f32v{a[Lane]..., b[Lane]...};
  }(std::make_index_sequence<kLanes<double>>());
}

// Within each four lanes, joins the lower two of a and of b with the upper two. The results of a
// and b take turns in runs of `Run`.
template <size_t Run, class V, class Join>
inline V joined_halves(V a, V b, Join join) {
  constexpr size_t lanes = kLanes<float>;
  constexpr auto from = [](size_t lane) {
    return lane / 4 * 4 + lane / Run % 2 * lanes + (Run == 1 ? lane % 4 / 2 : lane % 2);
  };
  return [&]<size_t... Lane>(std::index_sequence<Lane...>) {
    return join(__builtin_shufflevector(a, b, from(Lane)...),
                __builtin_shufflevector(a, b, (from(Lane) + 2)...));
  }(std::make_index_sequence<lanes>());
}

// Reduces four vectors of 32-bit lanes at once, for little more than the price of one.
template <class V, class Join = Plus>
inline auto reduce_four(const V (&vectors)[4], Join join = {}) {
  const V ab = joined_halves<1>(vectors[0], vectors[1], join);
  const V cd = joined_halves<1>(vectors[2], vectors[3], join);
  return narrow(joined_halves<2>(ab, cd, join), join);
}

inline u8v gap(u8v a, u8v b) { return larger(a, b) - smaller(a, b); }
inline f32v gap(f32v a, f32v b) { return magnitude(a - b); }

// gap_sums: |a - b| summed over each 8 bytes, into the lower of their two 32-bit lanes.
// pair_products: a * b summed over adjacent lanes; every lane must be below 2^15.
// high_product: the upper 16 bits of a * b.
#ifdef NNSEMBED_X86
using Register = Vector<long long>;
inline i32v gap_sums(u8v a, u8v b) {
  return i32v(NNSEMBED_X86(sad_epu8)(Register(a), Register(b)));
}
inline i32v pair_products(u16v a, u16v b) {
  return i32v(NNSEMBED_X86(madd_epi16)(Register(a), Register(b)));
}
inline u16v high_product(u16v a, u16v b) {
  return u16v(NNSEMBED_X86(mulhi_epu16)(Register(a), Register(b)));
}
#else
inline i32v pair_products(u16v a, u16v b) {
  return i32v((u32v(a) & 0xffff) * (u32v(b) & 0xffff) + (u32v(a) >> 16) * (u32v(b) >> 16));
}
inline i32v gap_sums(u8v a, u8v b) {
  const u16v pairs = u16v(gap(a, b));
  const u64v fours = u64v(pair_products((pairs & 0xff) + (pairs >> 8), splat<uint16_t>(1)));
  return i32v((fours & 0xffffffff) + (fours >> 32));
}
inline u16v high_product(u16v a, u16v b) {
  for (size_t lane = 0; lane < kLanes<uint16_t>; ++lane)
    a[lane] = uint32_t{a[lane]} * b[lane] >> 16;
  return a;
}
#endif

// saturated_sum: a + b, or the lane's largest value if that is less.
// sign_bits: a bit for each lane, set where the lane is negative.
#ifdef NNSEMBED_X86
inline u8v saturated_sum(u8v a, u8v b) {
  return u8v(NNSEMBED_X86(adds_epu8)(Register(a), Register(b)));
}
inline u16v saturated_sum(u16v a, u16v b) {
  return u16v(NNSEMBED_X86(adds_epu16)(Register(a), Register(b)));
}
inline uint32_t sign_bits(i32v x) {
#if NNSEMBED_VECTOR_BYTES == 64
  return _mm512_movepi32_mask(Register(x));
#else
  return uint32_t(NNSEMBED_X86(movemask_ps)(f32v(x)));
#endif
}
inline uint64_t sign_bits(i8v x) {
#if NNSEMBED_VECTOR_BYTES == 64
  return _mm512_movepi8_mask(Register(x));
#else
  return uint32_t(NNSEMBED_X86(movemask_epi8)(Register(x)));
#endif
}
#else
template <class V>
inline V saturated_sum(V a, V b) {
  return a + smaller(b, ~a);
}
inline uint32_t sign_bits(i32v x) {
  uint32_t bits = 0;
  for (size_t lane = 0; lane < kLanes<int32_t>; ++lane) bits |= uint32_t(x[lane] < 0) << lane;
  return bits;
}
inline uint64_t sign_bits(i8v x) {
  uint64_t bits = 0;
  for (size_t lane = 0; lane < kVectorBytes; ++lane) bits |= uint64_t(x[lane] < 0) << lane;
  return bits;
}
#endif

// Sixteen bytes, repeated to fill a vector.
inline u8v load_table(const uint8_t* entries) {
  Vector<long long, 16> table;
  std::memcpy(&table, entries, sizeof table);
#if defined(NNSEMBED_X86) && NNSEMBED_VECTOR_BYTES == 32
  return u8v(_mm256_broadcastsi128_si256(table));
#elif defined(NNSEMBED_X86) && NNSEMBED_VECTOR_BYTES == 64
  return u8v(_mm512_maskz_broadcast_i32x4(0xffff, table));
#else
  u8v repeated;
  for (size_t lane = 0; lane < kVectorBytes; ++lane) repeated[lane] = entries[lane % 16];
  return repeated;
#endif
}

// look_up: table[index] for indices below 16, where the table repeats every 16 lanes.
// pair_products: a * b summed over adjacent bytes; b must be below 128, and each sum below 2^15.
#if defined(NNSEMBED_X86) && defined(__SSSE3__)
inline u8v look_up(u8v table, u8v indices) {
  return u8v(NNSEMBED_X86(shuffle_epi8)(Register(table), Register(indices)));
}
inline u16v pair_products(u8v a, u8v b) {
  return u16v(NNSEMBED_X86(maddubs_epi16)(Register(a), Register(b)));
}
#else
inline u8v look_up(u8v table, u8v indices) {
  uint8_t entries[kVectorBytes], bytes[kVectorBytes];  // Arrays, as single lanes are slow to reach.
  store(entries, table);
  store(bytes, indices);
#pragma GCC unroll 1
  for (uint8_t& byte : bytes) byte = entries[byte];
  return load(bytes);
}
inline u16v pair_products(u8v a, u8v b) {
  return (u16v(a) & 0xff) * (u16v(b) & 0xff) + (u16v(a) >> 8) * (u16v(b) >> 8);
}
#endif

inline f64v square_root(f64v x) {
  f64v roots;
  for (size_t lane = 0; lane < kLanes<double>; ++lane) roots[lane] = std::sqrt(x[lane]);
  return roots;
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
