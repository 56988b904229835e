// Powers and l_p norms in float64, vectorised for any exponent.
#pragma once

#include <algorithm>
#include <bit>
#include <numbers>

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

constexpr double kRoundingShift = 0x1.8p52;  // Adding it leaves a whole number in the low bits.

// Horner's rule on the even and the odd terms apart, which halves the chain of dependent steps.
template <size_t Count>
inline f64v polynomial(f64v x, const double (&coefficients)[Count]) {
  static_assert(Count % 2 == 0);
  const f64v square = x * x;
  f64v even = splat(coefficients[Count - 2]), odd = splat(coefficients[Count - 1]);
  for (size_t at = Count - 2; at > 0; at -= 2) {
    even = even * square + coefficients[at - 2];
    odd = odd * square + coefficients[at - 1];
  }
  return even + odd * x;
}

// log2(x), within a few ulps, from the series of atanh. Zero gives -1023.
inline f64v log2_of(f64v x) {
  constexpr uint64_t sqrt_half = std::bit_cast<uint64_t>(std::numbers::sqrt2 / 2);
  constexpr uint64_t one = std::bit_cast<uint64_t>(1.0);
  const u64v biased = (u64v(x) + (one - sqrt_half)) >> 52;
  const f64v mantissa = f64v(u64v(x) - (biased << 52) + one);
  const f64v exponent =
      f64v(biased + std::bit_cast<uint64_t>(kRoundingShift)) - (kRoundingShift + 1023);
  const f64v z = (mantissa - 1) / (mantissa + 1);
  const f64v series = polynomial(z * z, {1.0, 1.0 / 3, 1.0 / 5, 1.0 / 7, 1.0 / 9, 1.0 / 11,
                                         1.0 / 13, 1.0 / 15, 1.0 / 17, 1.0 / 19});
  return exponent + z * series * (2 * std::numbers::log2e);
}

// 2^y for |y| <= 1000, within a few ulps.
inline f64v exp2_of(f64v y) {
  const f64v shifted = y + kRoundingShift;
  const f64v rest = (y - (shifted - kRoundingShift)) * std::numbers::ln2;
  const f64v series = 1 + rest * polynomial(rest, {1.0, 1.0 / 2, 1.0 / 6, 1.0 / 24, 1.0 / 120,
                                                   1.0 / 720, 1.0 / 5040, 1.0 / 40320, 1.0 / 362880,
                                                   1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600});
  return f64v(u64v(series) + (u64v(shifted) << 52));
}

// Whole exponents are multiplied out, which is exact on small whole numbers.
inline bool is_whole(double exponent) { return exponent <= 32 && exponent == std::floor(exponent); }

// The usual fractions need only one square root more.
inline bool is_multiplied_out(double exponent) {
  return is_whole(exponent) || exponent == 0.5 || exponent == 1.5;
}

// Calls use(power), where power(x) is x^exponent for such an exponent.
template <class Use>
inline auto with_multiplied_power(double exponent, Use use) {
  if (!is_whole(exponent)) {
    return use([=](f64v x) { return streamed_square_root(x) * (exponent < 1 ? splat(1.0) : x); });
  }
  if (exponent == 1) return use([](f64v x) { return x; });
  if (exponent == 2) return use([](f64v x) { return x * x; });
  if (exponent == 4) return use([](f64v x) { return (x * x) * (x * x); });
  if (exponent == 8) return use([](f64v x) { return x *= x, x *= x, x * x; });
  const unsigned bits = unsigned(exponent), top = std::bit_floor(bits);
  return use([=](f64v x) {
    f64v power = x;
    for (unsigned bit = top / 2; bit; bit /= 2) power *= bits & bit ? power * x : power;
    return power;
  });
}

// Replaces each of a padded count of values x >= 0 by x^exponent, which must not pass 2^1000.
[[gnu::noinline]] inline void raise(double* values, size_t count, double exponent) {
  const auto transform = [=](auto map) {
    for (size_t at = 0; at < count; at += kLanes<double>)
      store(values + at, map(load(values + at)));
  };
  if (is_multiplied_out(exponent)) return with_multiplied_power(exponent, transform);
  // Two short loops overlap their latencies better than one long one.
  transform([=](f64v x) { return x > 0 ? log2_of(x) * exponent : splat(-kInfinity); });
  transform([](f64v y) { return y > -1000 ? exp2_of(larger(y, splat(-1000.0))) : f64v{}; });
}

// Joins term(value) over a padded count of values.
template <class Term, class Join = Plus>
inline double fold(const double* values, size_t count, Term term, Join join = {}) {
  constexpr size_t lanes = kLanes<double>;
  f64v totals[4] = {};
  size_t at = 0;
  for (; at + 4 * lanes <= count; at += 4 * lanes) {
    for (size_t part = 0; part < 4; ++part) {
      totals[part] = join(totals[part], term(load(values + at + part * lanes)));
    }
  }
  for (; at < count; at += lanes) totals[0] = join(totals[0], term(load(values + at)));
  return reduce(join(join(totals[0], totals[1]), join(totals[2], totals[3])), join);
}

inline double sum_of(const double* values, size_t count) {
  return fold(values, count, [](f64v x) { return x; });
}

inline double largest_of(const double* values, size_t count) {
  return fold(values, count, [](f64v x) { return magnitude(x); }, larger);
}

// Divides by `divisor` > 0, even where its reciprocal would overflow.
[[gnu::noinline]] inline void divide(double* values, size_t count, double divisor) {
  const double lift = divisor < 0x1p-900 ? 0x1p200 : 1, factor = 1 / (divisor * lift);
  for (size_t at = 0; at < count; ++at) values[at] = values[at] * lift * factor;
}

// The p-th root, exact where there is an exact one.
inline double root(double sum, double p) {
  if (p == 1 || sum == 0) return sum;
  if (p == 2) return std::sqrt(sum);
  if (p == 4) return std::sqrt(std::sqrt(sum));
  if (p == 8) return std::sqrt(std::sqrt(std::sqrt(sum)));
  if (p == 0.5) return sum * sum;
  const double rough = std::pow(sum, 1 / p);  // 1 / p is rounded, which one Newton step mends.
  if (p > 1000 || rough == kInfinity) return rough;
  const double back = p == 1.5 ? rough * std::sqrt(rough) : std::pow(rough, p);
  return rough + rough * (sum / back - 1) / p;
}

// The sum of term(value) over a padded count of values, correctly rounded but for the rarest cases,
// and so the same in any order. Terms lie between 0 and `largest`. Each is split into a part on a
// grid so coarse that its sums are exact, and a rest too small for its errors to matter.
template <class Term>
inline double careful_sum(const double* values, size_t count, double largest, Term term) {
  const f64v grid = splat(2 * largest * double(count));
  f64v coarse{}, fine{};
  for (size_t at = 0; at < count; at += kLanes<double>) {
    const f64v whole = term(load(values + at)), part = (whole + grid) - grid;
    coarse += part;
    fine += whole - part;
  }
  return reduce(coarse) + reduce(fine);
}

// Whether value^p lies well inside float64's range.
inline bool has_room(double value, double p) {
  return std::abs(int(std::bit_cast<uint64_t>(value) >> 52) - 1023) * p <= 850;
}

// The l_p norm of a padded count of values, which it may overwrite, within a few ulps. No power
// overflows, none that matters underflows, and a lone value is its own norm.
[[gnu::noinline]] inline double norm_of(double* values, size_t count, double largest, double p) {
  if (largest == 0 || largest == kInfinity || p > 1e18) return largest;
  if (!is_multiplied_out(p)) {
    for (size_t at = 0; at < count; ++at) values[at] = std::abs(values[at]) / largest;
    raise(values, count, p);
    return largest * root(careful_sum(values, count, 1, [](f64v x) { return x; }), p);
  }
  // Whole numbers keep exact powers, and so equal sums, if they are scaled by a power of two at
  // most.
  double unit = 1;
  if (!has_room(largest, p)) {
    unit = std::ldexp(1.0, std::ilogb(largest));
    divide(values, count, unit);
  }
  return with_multiplied_power(p, [=](auto power) {
    const double top = power(splat(largest / unit))[0];
    const double sum = careful_sum(values, count, top, [=](f64v x) { return power(magnitude(x)); });
    return sum == top ? largest : larger(largest, unit * root(sum, p));
  });
}

}  // namespace nnsembed
