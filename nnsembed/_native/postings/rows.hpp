// Sparse rows, and true l_p distances between them.
#pragma once

#include "spaces/metric.hpp"
#include "spaces/power.hpp"

namespace nnsembed {

// CSR with rising columns in each row. The values are float32 or float64.
struct SparseRows {
  Lists columns;
  const float* narrow;
  const double* wide;

  size_t size() const { return columns.size(); }
  double value(int64_t entry) const { return narrow ? narrow[entry] : wide[entry]; }

  // Calls visit(column, value).
  void for_each(size_t row, auto visit) const {
    for (int64_t entry = columns.starts[row]; const int32_t column : columns.at(row)) {
      visit(column, value(entry++));
    }
  }
};

struct SparseNorm {
  double p;
  std::span<const double> scales;  // Of the columns; empty if there are no weights.

  double scaled(int32_t column, double value) const {
    if (scales.empty()) return value;
    require(size_t(column) < scales.size(), "a column is out of bounds");
    return scales[column] > 0 ? value * scales[column] : 0;
  }
};

// It subtracts before it raises, so a near copy loses no digits.
class SparseMetric final : public Metric {
 public:
  SparseMetric(const SparseRows& points, const SparseRows& queries, SparseNorm norm)
      : points_(points), queries_(queries), norm_(norm) {}

  void measure(size_t query, std::span<const int32_t> rows, Sink& sink) override {
    const std::span<const int32_t> own = queries_.columns.at(query);
    const int64_t first = queries_.columns.starts[query];
    for (size_t place = 0; place < rows.size(); ++place) {
      gaps_.resize(larger(gaps_.size(),
                          padded<double>(own.size() + points_.columns.at(rows[place]).size())));
      size_t count = 0, at = 0;
      const auto take_own_before = [&](int64_t column) {
        for (; at < own.size() && own[at] < column; ++at) {
          gaps_[count++] = norm_.scaled(own[at], queries_.value(first + at));
        }
      };
      points_.for_each(rows[place], [&](int32_t column, double value) {
        take_own_before(column);
        if (at < own.size() && own[at] == column) value -= queries_.value(first + at++);
        gaps_[count++] = norm_.scaled(column, value);
      });
      take_own_before(INT64_MAX);
      std::fill(gaps_.begin() + count, gaps_.begin() + padded<double>(count), 0);
      const double largest = largest_of(gaps_.data(), padded<double>(count));
      if (largest > sink.limit * kProofMargin) continue;
      const double distance = norm_of(gaps_.data(), padded<double>(count), largest, norm_.p);
      sink.take(place, distance, distance == largest ? 0 : 0x1p-50);
    }
  }

 private:
  const SparseRows &points_, &queries_;
  SparseNorm norm_;
  Aligned<double> gaps_;
};

}  // namespace nnsembed
