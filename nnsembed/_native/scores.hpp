// Cheap stand-ins for the l_p distance, on codes whose rows are whole cache lines.
//
// A scorer compares one code with four others at once. A score grows as the distance raised to
// the scorer's `power`.
#pragma once

#include <bit>
#include <compare>

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

template <class Code>
using FourRows = const Code* const (&)[4];

// Joins term(query vector, row vector) along four rows, lane by lane, then across the lanes.
template <class Code, class Term, class Join = Plus>
[[gnu::always_inline]] inline auto across(const Code* query, FourRows<Code> rows, size_t length,
                                          Term term, Join join = {}) {
  decltype(term(load(query), load(query), 0)) totals[4] = {};
  for (size_t at = 0; at < length; at += kLanes<Code>) {
    const Vector<Code> part = load(query + at);
#pragma GCC unroll 4
    for (int row = 0; row < 4; ++row) {
      totals[row] = join(totals[row], term(part, load(rows[row] + at), row));
    }
  }
  return convert<f32x4>(reduce_four(totals, join));
}

struct ByteL1 {
  using Code = uint8_t;
  static constexpr double power = 1;

  f32x4 operator()(const Code* query, FourRows<Code> rows, size_t length) const {
    return across(query, rows, length, [](u8v a, u8v b, int) { return gap_sums(a, b); });
  }
};

struct ByteL2 {
  using Code = uint8_t;
  static constexpr double power = 2;

  f32x4 operator()(const Code* query, FourRows<Code> rows, size_t length) const {
    return across(query, rows, length, [](u8v a, u8v b, int) {
      const u16v pairs = u16v(gap(a, b)), even = pairs & 0xff, odd = pairs >> 8;
      return u32v(pair_products(even, even) + pair_products(odd, odd));
    });
  }
};

struct ByteL4 {
  using Code = uint8_t;
  static constexpr double power = 4;

  f32x4 operator()(const Code* query, FourRows<Code> rows, size_t length) const {
    return across(query, rows, length, [](u8v a, u8v b, int) {
      const u16v pairs = u16v(gap(a, b)), even = pairs & 0xff, odd = pairs >> 8;
      const u16v first = even * even >> 2, second = odd * odd >> 2;
      return convert<f32v>(pair_products(first, first) + pair_products(second, second));
    });
  }
};

// A float's bits are nearly its logarithm, so scaling them raises it to a power. The error acts
// like one of up to 3% in each gap, and averages out along a row.
class BytePower {
 public:
  using Code = uint8_t;
  static constexpr double kLargestPower = 28;  // (1/16)^28 and 16^28 are still floats.
  double power;

  explicit BytePower(double p)
      : power(std::round(smaller(p, kLargestPower) * 1024) / 1024),
        slope_(uint32_t(power * 1024) << 16),
        intercept_(uint32_t(int64_t((127 - (127 + 4) * power) * 0x1p23))) {}

  f32x4 operator()(const Code* query, FourRows<Code> rows, size_t length) const {
    return across(query, rows, length, [this](u8v a, u8v b, int) { return raised(gap(a, b)); });
  }

 protected:
  f32v raised(u8v gaps) const {
    const u32v quads = u32v(larger(gaps, splat<uint8_t>(1)));  // Zero has no logarithm.
    const u32v upper = quads >> 16;
    return (raised(quads & 0xff) + raised(u32v(u16v(quads) >> 8) & 0xff)) +
           (raised(upper & 0xff) + raised(quads >> 24));
  }

 private:
  f32v raised(u32v gaps) const {
    const u16v logarithms = u16v(convert<f32v>(i32v(gaps)));
    return f32v((u32v(pair_products(logarithms, u16v(splat(slope_)))) << 6) + intercept_);
  }

  uint32_t slope_, intercept_;
};

struct FloatL1 {
  using Code = float;
  static constexpr double power = 1;

  f32x4 operator()(const Code* query, FourRows<Code> rows, size_t length) const {
    return across(query, rows, length, [](f32v a, f32v b, int) { return gap(a, b); });
  }
};

struct FloatL2 {
  using Code = float;
  static constexpr double power = 2;

  f32x4 operator()(const Code* query, FourRows<Code> rows, size_t length) const {
    return across(query, rows, length, [](f32v a, f32v b, int) { return (a - b) * (a - b); });
  }
};

// The same use of a float's bits, relative to each row's largest gap, so any scale will do.
class FloatPower {
 public:
  using Code = float;
  static constexpr double power = 1;

  explicit FloatPower(double p) : p_(float(smaller(p, 64.0))) {}

  f32x4 operator()(const Code* query, FourRows<Code> rows, size_t length) const {
    const auto gaps = [](f32v a, f32v b, int) { return gap(a, b); };
    const i32x4 tops = i32x4(across(query, rows, length, gaps, larger));
    const f32x4 sums = across(query, rows, length, [&](f32v a, f32v b, int row) {
      const f32v logarithms = convert<f32v>(i32v(gap(a, b)) - tops[row]) * p_;
      return f32v(convert<i32v>(larger(logarithms, splat(-0x1p29f))) + kOne);
    });
    return f32x4(tops + convert<i32x4>(convert<f32x4>(i32x4(sums) - kOne) / p_));
  }

 private:
  using i32x4 = Vector<int32_t, 16>;
  static constexpr int32_t kOne = 0x3f800000;
  float p_;
};

template <class Code, class Use>
void with_scorer(double p, Use use) {
  if constexpr (std::is_same_v<Code, float>) {
    if (p == 1) return use(FloatL1{});
    if (p == 2) return use(FloatL2{});
    use(FloatPower(p));
  } else {
    if (p == 1) return use(ByteL1{});
    if (p == 2) return use(ByteL2{});
    if (p == 4) return use(ByteL4{});
    use(BytePower(p));
  }
}

// Scores up to four `ids`, which the caller has checked; the last one fills any spare places.
template <class Scorer, class Code>
[[gnu::always_inline]] inline f32x4 score_four(const Scorer& scorer, Matrix<const Code> codes,
                                               const Code* query, std::span<const int32_t> ids) {
  const auto row = [&](size_t at) { return codes[ids[smaller(at, ids.size() - 1)]]; };
  const Code* const rows[4] = {row(0), row(1), row(2), row(3)};
  return scorer(query, rows, codes.columns);
}

// A score and a vertex in one word that sorts by both. The lowest bit is the owner's to use.
struct Scored {
  uint64_t word;

  Scored() = default;
  Scored(float score, int32_t vertex)
      : word(uint64_t{std::bit_cast<uint32_t>(score)} << 32 | uint32_t(vertex) << 1) {}

  float score() const { return std::bit_cast<float>(uint32_t(word >> 32)); }
  int32_t vertex() const { return int32_t(uint32_t(word) >> 1); }
  auto operator<=>(const Scored&) const = default;
};

}  // namespace nnsembed
