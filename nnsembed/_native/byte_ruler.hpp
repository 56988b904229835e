// True l_p distances between uint8 points and queries that hold only such values, as images do.
// There are only 256 gaps, so the work stays in integers and a table.
#pragma once

#include <numeric>

#include "points.hpp"
#include "power.hpp"

namespace nnsembed {

class ByteRuler {
 public:
  static bool suits(const Points& points, double p, Matrix<const double> queries) {
    if (!points.are_uint8() || (p > 100 && p < kInfinity)) return false;  // 255^p must be finite.
    const size_t count = queries.rows * queries.columns;
    size_t fitting = 0;
    for (const double value : std::span(queries.data, count)) {
      fitting += (value >= 0) & (value <= 255) & (value + kRoundingShift - kRoundingShift == value);
    }
    return fitting == count;
  }

  ByteRuler(const Points& points, double p)
      : points(points), p_(p), query_(points.width()), gaps_(padded<uint8_t>(points.width())) {
    std::iota(powers_, powers_ + 256, 0);
    if (p < kInfinity) raise(powers_, 256, p);
  }

  void aim(const double* query) { std::copy_n(query, query_.size(), query_.begin()); }

  template <class Sink>
  void measure(int32_t row, int64_t tag, Sink& sink) {
    const uint8_t* __restrict point = points.uint8_row(row), * __restrict query = query_.data();
    uint8_t* __restrict const gaps = gaps_.data();
    uint8_t largest = 0;
    for (size_t at = 0, width = query_.size(); at < width; ++at) {
      gaps[at] = uint8_t(larger(point[at], query[at]) - smaller(point[at], query[at]));
      largest = larger(largest, gaps[at]);
    }
    if (largest > sink.limit()) return;
    sink.take(tag, p_ == kInfinity ? largest : rounded(root(sum_of_powers(), p_)));
  }

  template <class Sink>
  void flush(Sink&) {}

  const Points& points;

 private:
  template <class Term>
  double sum_exactly(Term term) const {
    uint64_t sum = 0;
    for (const uint8_t gap : gaps_) sum += term(uint16_t{gap});
    return double(sum);
  }

  double sum_of_powers() const {
    if (p_ == 1) return sum_exactly([](uint16_t g) { return g; });
    if (p_ == 2) return sum_exactly([](uint16_t g) { return uint16_t(g * g); });
    if (p_ == 4)
      return sum_exactly([](uint16_t g) { return uint32_t(uint16_t(g * g)) * uint16_t(g * g); });
    double sums[8] = {};
    for (size_t at = 0; at < gaps_.size(); at += 8) {
      for (size_t part = 0; part < 8; ++part) sums[part] += powers_[gaps_[at + part]];
    }
    return std::accumulate(sums, sums + 8, 0.0);
  }

  double p_, powers_[256];
  Aligned<uint8_t> query_, gaps_;
};

}  // namespace nnsembed
