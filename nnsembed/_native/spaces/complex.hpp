// Real and complex numbers, alone or in SIMD lanes, so that one algorithm serves all four.
#pragma once

#include "simd.hpp"

namespace nnsembed {

template <class Real>
struct Complex {
  Real re, im;

  // Left to itself, GCC copies a pair of vectors through memory in pieces, at five times the cost.
  Complex() : re(), im() {}
  Complex(Real real, Real imaginary) : re(real), im(imaginary) {}
  Complex(const Complex& other) : re(other.re), im(other.im) {}
  Complex& operator=(const Complex& other) {
    re = other.re;
    im = other.im;
    return *this;
  }

  friend Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
  friend Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
  friend Complex operator-(Complex a) { return {-a.re, -a.im}; }
  friend Complex operator*(Complex a, Real b) { return {a.re * b, a.im * b}; }
};

// A `Number` is a double or a Complex<double>, which takes this many doubles.
template <class Number>
constexpr size_t kParts = sizeof(Number) / sizeof(double);
template <class Number>
constexpr bool kIsComplex = kParts<Number> == 2;

// Bounds also put floats in lanes.
template <class Number>
using RealOf = std::conditional_t<std::is_same_v<Number, float>, float, double>;
template <class Number>
using Lanes = std::conditional_t<kIsComplex<Number>, Complex<f64v>, Vector<RealOf<Number>>>;

// Each function comes for real numbers and then for complex ones.
template <class Real>
Real real_part(Real x) {
  return x;
}
template <class Real>
Real real_part(Complex<Real> z) {
  return z.re;
}

template <class Real>
Real conjugate(Real x) {
  return x;
}
template <class Real>
Complex<Real> conjugate(Complex<Real> z) {
  return {z.re, -z.im};
}

// sum + a * b, in an order that fuses every product.
template <class Real>
Real plus_product(Real sum, Real a, Real b) {
  return sum + a * b;
}
template <class Real>
Complex<Real> plus_product(Complex<Real> sum, Complex<Real> a, Complex<Real> b) {
  return {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}

// The real part of conjugate(a) * b.
template <class Real>
Real inner(Real a, Real b) {
  return a * b;
}
template <class Real>
Real inner(Complex<Real> a, Complex<Real> b) {
  return a.re * b.re + a.im * b.im;
}

inline f64v spread(double x) { return splat(x); }
inline Complex<f64v> spread(Complex<double> z) { return {splat(z.re), splat(z.im)}; }

inline double total(f64v x) { return reduce(x); }
inline Complex<double> total(Complex<f64v> z) { return {reduce(z.re), reduce(z.im)}; }

inline double in_lane(const f64v& x, size_t lane) { return x[lane]; }
inline Complex<double> in_lane(const Complex<f64v>& z, size_t lane) {
  return {z.re[lane], z.im[lane]};
}

inline void set_lane(f64v& x, size_t lane, double value) { x[lane] = value; }
inline void set_lane(Complex<f64v>& z, size_t lane, Complex<double> value) {
  z.re[lane] = value.re;
  z.im[lane] = value.im;
}

// x / |x|, or 1 for a number so small that its square has lost digits.
template <class Reals>
Reals phase_of(Reals x) {
  return x < 0 ? Reals{} - 1 : Reals{} + 1;
}
inline Complex<f64v> phase_of(Complex<f64v> z) {
  constexpr double least = 1e-290;
  const f64v square = inner(z, z), inverse = 1 / square_root(larger(square, splat(least)));
  return {square > least ? z.re * inverse : splat(1.0), square > least ? z.im * inverse : f64v{}};
}

// One vector of numbers, laid along the lanes.
constexpr size_t vectors_for(size_t count) { return (count + kLanes<double> - 1) / kLanes<double>; }

template <class Packed>
auto element(const Packed* vector, size_t at) {
  return in_lane(vector[at / kLanes<double>], at % kLanes<double>);
}

template <class Packed, class Number>
void set_element(Packed* vector, size_t at, Number value) {
  set_lane(vector[at / kLanes<double>], at % kLanes<double>, value);
}

// The sum of conjugate(a[i]) * b[i], lane by lane. Two sums hide some of the latency.
template <class Packed>
Packed dot(const Packed* a, const Packed* b, size_t count) {
  Packed even{}, odd{};
  for (size_t at = 0; at + 1 < count; at += 2) {
    even = plus_product(even, conjugate(a[at]), b[at]);
    odd = plus_product(odd, conjugate(a[at + 1]), b[at + 1]);
  }
  if (count % 2) even = plus_product(even, conjugate(a[count - 1]), b[count - 1]);
  return even + odd;
}

}  // namespace nnsembed
