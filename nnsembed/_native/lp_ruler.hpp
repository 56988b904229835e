// True l_p distances.
//
// A ruler measures stored points against the query it is aimed at. `measure(row, tag, sink)` leads
// to `sink.take(tag, distance)`, at once or by `flush(sink)`, unless the distance is proved to
// exceed `sink.limit()`.
#pragma once

#include "points.hpp"
#include "power.hpp"

namespace nnsembed {

constexpr double kProofMargin = 1 + 1e-6;  // Rounding must never make a bound reject a point.

class LpRuler {
 public:
  // `column_scales` is empty for the unweighted norm.
  LpRuler(const Points& points, double p, std::span<const double> column_scales)
      : points(points), p_(p), scales_(column_scales), gaps_(padded<double>(points.width())) {}

  void aim(const double* query) { query_ = query; }

  template <class Sink>
  void measure(int32_t row, int64_t tag, Sink& sink) {
    points.subtract(row, query_, gaps_.data());
    for (size_t at = 0; at < scales_.size(); ++at) {
      gaps_[at] = scales_[at] > 0 ? gaps_[at] * scales_[at] : 0;
    }
    const double largest = largest_of(gaps_.data(), gaps_.size());
    if (largest > sink.limit() * kProofMargin) return;
    sink.take(tag, rounded(norm_of(gaps_.data(), gaps_.size(), largest, p_)));
  }

  template <class Sink>
  void flush(Sink&) {}

  const Points& points;

 private:
  double p_;
  std::span<const double> scales_;
  Aligned<double> gaps_;
  const double* query_ = nullptr;
};

}  // namespace nnsembed
