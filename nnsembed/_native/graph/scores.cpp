// Cheap stand-ins for the l_p distance, for each kind of code.
#include "graph/scorer.hpp"
#include "spaces/rough_power.hpp"

namespace nnsembed {
namespace {

// The c for which g^whole * (g + c) grows like g^p around the typical gap.
u16v blend(CodeNorm norm, int whole) {
  const double c = norm.typical_gap * (whole + 1 - norm.p) / (norm.p - whole);
  return splat(uint16_t(smaller(c + 0.5, 8000.0)));
}

// A score of byte codes that sums term(gaps), given in 16-bit lanes.
template <class Term>
struct ByteSum {
  using Code = uint8_t;
  double power;
  Term term;

  [[gnu::always_inline]] f32x4 operator()(const auto& quartet) const {
    return quartet.total([this](u8v a, u8v b, int) {
      const u16v pairs = u16v(gap(a, b));
      return convert<f32v>(term(pairs & 0xff) + term(pairs >> 8));
    });
  }
};

template <class Term>
ByteSum(double, Term) -> ByteSum<Term>;

struct ByteL1 {
  using Code = uint8_t;
  static constexpr double power = 1;

  [[gnu::always_inline]] f32x4 operator()(const auto& quartet) const {
    return quartet.total([](u8v a, u8v b, int) { return gap_sums(a, b); });
  }
};

// Any power of byte gaps. A float's bits are nearly its logarithm, so scaling them raises it to a
// power. The error acts like one of up to 3% in each gap, and averages out along a row.
//
// Under a large power the larger of two gaps dwarfs the other, so each `Pooled` adjacent gaps are
// replaced by their largest.
template <int Pooled>
class BytePower {
 public:
  using Code = uint8_t;
  double power;

  explicit BytePower(double p)
      : power(std::round(smaller(p, kLargestPower) * 1024) / 1024),
        slope_(uint32_t(power * 1024) << 16),
        intercept_(uint32_t(int64_t((127 - (127 + 4) * power) * 0x1p23))) {}

  [[gnu::always_inline]] f32x4 operator()(const auto& quartet) const {
    return quartet.total([this](u8v a, u8v b, int) {
      u8v gaps = larger(gap(a, b), splat<uint8_t>(1));  // Zero has no logarithm.
      if (Pooled >= 2) gaps = larger(gaps, u8v(u16v(gaps) << 8));
      if (Pooled == 4) gaps = larger(gaps, u8v(u32v(gaps) << 16));
      const u32v quads = u32v(gaps);
      f32v sum = raised(quads >> 24);
      if (Pooled <= 2) sum += raised(quads >> 8 & 0xff);
      if (Pooled == 1) sum += raised(quads >> 16 & 0xff) + raised(quads & 0xff);
      return sum;
    });
  }

 private:
  static constexpr double kLargestPower = 28;  // Gaps count in sixteens, and 16^28 is a float.

  f32v raised(u32v gaps) const {
    const u16v logarithms = u16v(convert<f32v>(i32v(gaps)));
    return f32v((u32v(pair_products(logarithms, u16v(splat(slope_)))) << 6) + intercept_);
  }

  uint32_t slope_, intercept_;
};

// Codes of four bits a coordinate, each worth 16 byte steps.
struct NibbleL1 {
  using Code = uint16_t;
  static constexpr double power = 1;

  [[gnu::always_inline]] f32x4 operator()(const auto& quartet) const {
    const auto sums = [](u16v a, u16v b) { return gap_sums(u8v(a & 0x0f0f), u8v(b & 0x0f0f)); };
    return quartet.total([=](u16v a, u16v b, int) { return sums(a, b) + sums(a >> 4, b >> 4); });
  }
};

// One table serves every other p.
class NibblePower {
 public:
  using Code = uint16_t;
  double power;

  // The table holds square roots of the powers, which doubles the range that a byte covers.
  explicit NibblePower(CodeNorm norm) : power(smaller(norm.p, 16.0)) {
    const double typical = larger(norm.typical_gap / 16, 1.0);
    const double unit =
        larger(kLargest / std::pow(15, power / 2), kTypical / std::pow(typical, power / 2));
    for (size_t lane = 0; lane < kVectorBytes; ++lane) {
      roots_[lane] = uint8_t(smaller(kLargest, unit * std::pow(lane % 16, power / 2) + 0.5));
    }
  }

  [[gnu::always_inline]] f32x4 operator()(const auto& quartet) const {
    return quartet.total([this](u16v a, u16v b, int) {
      return pair_products(raised(a, b) + raised(a >> 4, b >> 4), splat<uint16_t>(1));
    });
  }

 private:
  static constexpr double kLargest = 90, kTypical = 12;  // Four times 90^2 is below 2^15.

  u16v raised(u16v a, u16v b) const {
    const i8v difference = i8v(a & 0x0f0f) - i8v(b & 0x0f0f);
    const u8v roots = look_up(roots_, u8v(difference < 0 ? -difference : difference));
    return pair_products(roots, roots);
  }

  u8v roots_{};
};

// A score of float codes that sums term(differences).
template <class Term>
struct FloatSum {
  using Code = float;
  double power;
  Term term;

  [[gnu::always_inline]] f32x4 operator()(const auto& quartet) const {
    return quartet.total([this](f32v a, f32v b, int) { return term(a - b); });
  }
};

template <class Term>
FloatSum(double, Term) -> FloatSum<Term>;

// The same use of a float's bits as in BytePower, but relative to each row's largest gap.
class FloatPower {
 public:
  using Code = float;
  static constexpr double power = 1;

  explicit FloatPower(double p) : p_(float(smaller(p, 64.0))) {}

  f32x4 operator()(const auto& quartet) const {
    const i32x4 tops = i32x4(quartet.total([](f32v a, f32v b, int) { return gap(a, b); }, larger));
    const f32x4 sums = quartet.total([&](f32v a, f32v b, int row) {
      const f32v logarithms = convert<f32v>(i32v(gap(a, b)) - tops[row]) * p_;
      return f32v(convert<i32v>(smaller(larger(logarithms, splat(-0x1p29f)), f32v{})) + kOne);
    });
    const i32x4 root = convert<i32x4>(convert<f32x4>(i32x4(sums) - kOne) / p_);
    return f32x4(u32x4(tops) + u32x4(root));  // Unsigned, as a file's codes may be infinite.
  }

 private:
  using i32x4 = Vector<int32_t, 16>;
  using u32x4 = Vector<uint32_t, 16>;
  static constexpr int32_t kOne = 0x3f800000;
  float p_;
};

// Turns a score of float codes into one of bfloats, which come two to a word.
template <class Score>
struct OnBfloats {
  using Code = uint32_t;
  Score score;
  double power = score.power;

  template <class Quartet>
  struct Widened {
    const Quartet& quartet;

    template <class Term, class Join = Plus>
    [[gnu::always_inline]] f32x4 total(Term term, Join join = {}) const {
      const auto both = [=](u32v a, u32v b, int row) {
        return join(term(f32v(a << 16), f32v(b << 16), row),
                    term(f32v(a & 0xffff0000), f32v(b & 0xffff0000), row));
      };
      return quartet.total(both, join);
    }
  };

  template <class Quartet>
  [[gnu::always_inline]] f32x4 operator()(const Quartet& quartet) const {
    return score(Widened<Quartet>{quartet});
  }
};

template <size_t Lines = 0, class Score>
std::unique_ptr<Scorer> scorer(Codes codes, Score score) {
  return std::make_unique<QuartetScorer<Score, Lines>>(codes.bytes, score);
}

// A short query stays in registers.
std::unique_ptr<Scorer> unrolled(Codes codes, auto score) {
  const size_t lines = codes.bytes.columns / kLineBytes;
  if (lines == 1) return scorer<1>(codes, score);
  return lines == 2 ? scorer<2>(codes, score) : scorer(codes, score);
}

std::unique_ptr<Scorer> byte_scorer(Codes codes, CodeNorm norm) {
  const double p = norm.p;
  const auto sum = [=](auto term) { return scorer(codes, ByteSum{p, term}); };
  if (p < 1) return scorer(codes, BytePower<1>(p));
  if (p == 1) return scorer(codes, ByteL1{});
  if (p == 2) return sum([](u16v g) { return pair_products(g, g); });
  if (p == 4) return sum([](u16v g) { return pair_products(g * g >> 2, g * g >> 2); });
  if (p < 2) return sum([c = blend(norm, 1)](u16v g) { return pair_products(g, g + c); });
  if (p <= 3) return sum([c = blend(norm, 2)](u16v g) { return pair_products(g * g >> 1, g + c); });
  if (p < 6) return scorer(codes, BytePower<1>(p));
  return p < 8 ? scorer(codes, BytePower<2>(p)) : scorer(codes, BytePower<4>(p));
}

}  // namespace

std::unique_ptr<Scorer> make_scorer(Codes codes, CodeNorm norm) {
  require(norm.p > 0 && norm.typical_gap >= 0 && norm.typical_gap < kInfinity,
          "the codes have no norm");
  if (codes.kind == CodeKind::kBytes) return byte_scorer(codes, norm);
  if (codes.kind == CodeKind::kNibbles) {
    return norm.p == 1 ? unrolled(codes, NibbleL1{}) : unrolled(codes, NibblePower(norm));
  }
  const auto floats = [=]<class Score>(Score score) {
    const bool is_short = codes.kind == CodeKind::kBfloats;
    return is_short ? scorer(codes, OnBfloats<Score>{score}) : scorer(codes, score);
  };
  if (norm.p < 1) return floats(FloatSum{norm.p, AnyPower{norm.p}});
  if (norm.p == 1) return floats(FloatSum{1, [](f32v gap) { return magnitude(gap); }});
  if (norm.p == 2) return floats(FloatSum{2, [](f32v gap) { return gap * gap; }});
  return floats(FloatPower(norm.p));
}

}  // namespace nnsembed
