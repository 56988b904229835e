// Arithmetic on vectors, written once over the primitives of each processor.
#pragma once

#include <cmath>
#include <type_traits>
#include <utility>

#include "simd/memory.hpp"

#if defined(__SSSE3__)
#include "simd/x86.hpp"
#elif defined(__aarch64__) && defined(__ARM_NEON)
#include "simd/neon.hpp"
#else
#include "simd/plain.hpp"
#endif

namespace nnsembed {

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

inline f32v gap(f32v a, f32v b) { return magnitude(a - b); }

template <class V>
inline V square_root(V x) {
  V roots;
  for (size_t lane = 0; lane < sizeof x / sizeof x[0]; ++lane) roots[lane] = std::sqrt(x[lane]);
  return roots;
}

// The same for many finite values in a row. It takes longer, but leaves the one divider free.
inline f64v streamed_square_root(f64v x) {
#if defined(NNSEMBED_X86) && NNSEMBED_VECTOR_BYTES == 64
  const f64v guess = _mm512_maskz_rsqrt14_pd(_mm512_cmp_pd_mask(x, f64v{}, _CMP_GT_OQ), x);
  f64v root = x * guess, half_inverse = guess / 2;
  for (int step = 0; step < 2; ++step) {  // Goldschmidt's iteration.
    const f64v error = _mm512_fnmadd_pd(root, half_inverse, splat(0.5));
    root += root * error, half_inverse += half_inverse * error;
  }
  return _mm512_fmadd_pd(_mm512_fnmadd_pd(root, root, x), half_inverse, root);
#else
  return square_root(x);
#endif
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

// Each round interleaves the upper half of the rows with the lower.
[[gnu::always_inline]] inline void transpose(f32v (&rows)[kLanes<float>]) {
  constexpr size_t lanes = kLanes<float>, half = lanes / 2;
  const auto interleave = [&]<size_t... Lane>(std::index_sequence<Lane...>) {
    f32v mixed[lanes];
#pragma GCC unroll 8
    for (size_t at = 0; at < half; ++at) {
      const f32v a = rows[at], b = rows[half + at];
      mixed[2 * at] = __builtin_shufflevector(a, b, (Lane / 2 + Lane % 2 * lanes)...);
      mixed[2 * at + 1] = __builtin_shufflevector(a, b, (half + Lane / 2 + Lane % 2 * lanes)...);
    }
#pragma GCC unroll 16
    for (size_t at = 0; at < lanes; ++at) rows[at] = mixed[at];
  };
#pragma GCC unroll 4
  for (size_t span = 1; span < lanes; span *= 2) interleave(std::make_index_sequence<lanes>());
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

}  // namespace nnsembed
