// For each column, the rows that have it.
#pragma once

#include <numeric>

#include "postings/rows.hpp"

namespace nnsembed {

class Postings {
 public:
  struct Range {
    size_t first, end;
  };

  std::vector<int32_t> rows;
  std::vector<float> values;  // Scaled, over `unit`, and followed by a vector of padding.
  double unit = 0;            // The largest scaled value, or 1.

  Postings(const SparseRows& points, SparseNorm norm, size_t width)
      : rows(points.columns.items.size()), values(rows.size() + kLanes<float>) {
    for (const int32_t column : points.columns.items) {
      require(size_t(column) < width, "a column is out of bounds");
    }
    if (width > rows.size()) {  // A slot for each column would outweigh the rows.
      used_.assign(points.columns.items.begin(), points.columns.items.end());
      std::ranges::sort(used_);
      used_.erase(std::unique(used_.begin(), used_.end()), used_.end());
      used_.push_back(INT32_MAX);
    }
    starts_.resize((used_.empty() ? width : used_.size()) + 2);
    for (size_t row = 0; row < points.size(); ++row) {
      points.for_each(row, [&](int32_t column, double value) {
        ++starts_[slot(column) + 2];
        unit = larger(std::abs(norm.scaled(column, value)), unit);
      });
    }
    if (!(0 < unit && unit < kInfinity)) unit = 1;
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    for (size_t row = 0; row < points.size(); ++row) {
      points.for_each(row, [&](int32_t column, double value) {
        const size_t place = starts_[slot(column) + 1]++;
        rows[place] = int32_t(row), values[place] = in_units(norm.scaled(column, value));
      });
    }
  }

  // Clipping only shortens gaps.
  float in_units(double scaled) const { return float(smaller(larger(scaled / unit, -1e30), 1e30)); }

  Range of(int32_t column) const {
    const size_t own = slot(column);
    const bool is_used = used_.empty() ? own < starts_.size() - 2 : used_[own] == column;
    return is_used ? Range{starts_[own], starts_[own + 1]} : Range{0, 0};
  }

 private:
  size_t slot(int32_t column) const {
    return used_.empty() ? size_t(column) : std::ranges::lower_bound(used_, column) - used_.begin();
  }

  std::vector<int32_t> used_;  // The columns that have slots, unless all do.
  std::vector<size_t> starts_;
};

}  // namespace nnsembed
