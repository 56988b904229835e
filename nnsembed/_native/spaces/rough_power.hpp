// l_p norms in float32, good to a few digits: for bounds, which then allow for the error.
#pragma once

#include "simd.hpp"

namespace nnsembed {

// A rough norm is within this factor of the true one, if none of its powers leaves float32's range.
constexpr double kRoughMargin = 1.001;

// Beyond it the largest gap stands in for the norm, which it never exceeds.
constexpr double kLargestRoughPower = 64;

// Each kind maps gaps to terms, and joins terms to a total that grows as the norm to the `p`.
template <int P>
struct WholePower {
  static constexpr double p = P;
  static constexpr Plus join{};

  f32v operator()(f32v x) const {
    return P == 1 ? magnitude(x) : P == 2 ? x * x : (x * x) * (x * x);
  }
};

struct LargestGap {
  static constexpr double p = 1;
  static constexpr auto join = larger;

  f32v operator()(f32v x) const { return magnitude(x); }
};

// 2^(p log2 |x|), by two Chebyshev fits. It is 0, or between 2^-100 and 2^100. Below p = 1 the
// margin on a norm no longer covers the fits' error, so it errs low.
struct AnyPower {
  double p;
  float bias = p < 1 ? 126.998f : 127;
  static constexpr Plus join{};

  f32v operator()(f32v x) const {
    const i32v bits = i32v(magnitude(x));
    const f32v m = f32v((bits & 0x7fffff) | 0x3f800000) - 1;
    const f32v fraction = m * (1.4386380f + m * (-0.6777433f + m * (0.3218797f + m * -0.0828607f)));
    const f32v logarithm = (convert<f32v>((bits >> 23) - 127) + fraction) * float(p);
    const f32v raised = smaller(larger(logarithm, splat(-100.0f)), splat(100.0f)) + bias;
    const i32v whole = convert<i32v>(raised);
    const f32v f = raised - convert<f32v>(whole);
    const f32v scale = f32v(bits < 0x800000 ? i32v{} : whole << 23);
    return scale * (1 + f * (0.6955641f + f * (0.2261693f + f * 0.0781412f)));
  }
};

// Whichever of those suits p. Only the innermost loops are compiled for each.
class RoughPower {
 public:
  explicit RoughPower(double given)
      : p(given > kLargestRoughPower ? 1 : given),
        kind_(given == 1 || given == 2 || given == 4 ? int(given)
              : given > kLargestRoughPower           ? kLargest
                                                     : kAny) {}

  const double p;

  bool is_sum() const { return kind_ != kLargest; }
  bool is_fitted() const { return kind_ == kAny; }

  // Calls use(power) with the kind itself.
  [[gnu::always_inline]] auto visit(auto use) const {
    if (kind_ == 1) return use(WholePower<1>{});
    if (kind_ == 2) return use(WholePower<2>{});
    if (kind_ == 4) return use(WholePower<4>{});
    if (kind_ == kLargest) return use(LargestGap{});
    return use(AnyPower{p});
  }

  [[gnu::always_inline]] f32v operator()(f32v x) const {
    return visit([x](auto power) { return power(x); });
  }

 private:
  static constexpr int kAny = 0, kLargest = -1;
  int kind_;
};

}  // namespace nnsembed
