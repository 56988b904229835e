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

  // Gaps between bytes and a query of whole numbers are few, so a table holds their powers.
  void aim(const double* query) {
    query_ = query;
    use_table_ = points.are_bytes() && scales_.empty() && !is_whole(p_) && p_ < 100;
    if (!use_table_) return;
    size_t whole = 0;
    for (size_t at = 0; at < points.width(); ++at)
      whole += query[at] == (query[at] + kRoundingShift) - kRoundingShift;
    use_table_ = whole == points.width();
    if (!use_table_ || !powers_.empty()) return;
    for (int gap = -kTableReach; gap < kTableReach; ++gap) powers_.push_back(std::abs(gap));
    raise(powers_.data(), powers_.size(), p_);
  }

  template <class Sink>
  void measure(int32_t row, int64_t tag, Sink& sink) {
    points.subtract(row, query_, gaps_.data());
    for (size_t at = 0; at < scales_.size(); ++at) {
      gaps_[at] = scales_[at] > 0 ? gaps_[at] * scales_[at] : 0;
    }
    const double largest = largest_of(gaps_.data(), gaps_.size());
    if (largest > sink.limit() * kProofMargin) return;
    if (use_table_ && largest < kTableReach) return sink.take(tag, rounded(norm_by_table()));
    sink.take(tag, rounded(norm_of(gaps_.data(), gaps_.size(), largest, p_)));
  }

  template <class Sink>
  void flush(Sink&) {}

  const Points& points;

 private:
  static constexpr int kTableReach = 256;

  double norm_by_table() const {
    const double* const power = &powers_[kTableReach];
    double sums[4] = {};
    for (size_t at = 0; at < gaps_.size(); at += 4) {
      for (size_t part = 0; part < 4; ++part) sums[part] += power[int64_t(gaps_[at + part])];
    }
    return root((sums[0] + sums[1]) + (sums[2] + sums[3]), p_);
  }

  double p_;
  std::span<const double> scales_;
  Aligned<double> gaps_, powers_;
  bool use_table_ = false;
  const double* query_ = nullptr;
};

}  // namespace nnsembed
