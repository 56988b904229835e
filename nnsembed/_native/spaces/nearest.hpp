// The k nearest rows by true distance.
#pragma once

#include <algorithm>

#include "simd.hpp"
#include "spaces/metric.hpp"
#include "spaces/rules.hpp"

namespace nnsembed {

// Methods know only the first row of each distinct point. This leads to its copies, and says which
// rows a request allows.
struct Filter {
  std::span<const int32_t> next_copy;  // The next equal row, or kNone. Empty if no two are equal.
  std::span<const bool> allowed;       // Empty if all are.
  QueryRule rule = {};

  bool passes_all() const { return allowed.empty() && rule.passes_all(); }

  int32_t after(int32_t row) const {
    if (next_copy.empty()) return kNone;
    require(size_t(row) < next_copy.size(), "an id is out of bounds");
    require(next_copy[row] == kNone || next_copy[row] > row, "the copies of a point form a cycle");
    return next_copy[row];
  }

  // The first allowed copy from `row` on, or kNone.
  int32_t first_allowed(int32_t row) const {
    for (; row != kNone && !passes_all(); row = after(row)) {
      require(allowed.empty() || size_t(row) < allowed.size(), "an id is out of bounds");
      if ((allowed.empty() || allowed[row]) && rule.passes(row)) break;
    }
    return row;
  }

  void fetch(std::span<const int32_t> rows) const {
    for (const int32_t row : rows) {
      if (size_t(row) < next_copy.size()) __builtin_prefetch(&next_copy[row]);
    }
  }

  bool admits(int32_t row) const { return passes_all() || first_allowed(row) != kNone; }
};

struct Neighbour {
  double distance;
  int32_t row;

  bool operator<(const Neighbour& other) const {
    return distance < other.distance || (distance == other.distance && row < other.row);
  }
};

class Nearest final : public Sink {
 public:
  Nearest(Metric& metric, Filter filter, size_t k, const Rules& rules = {})
      : metric_(metric), filter_(filter), rules_(rules) {
    wanted = k;
  }

  size_t k() const { return wanted; }
  size_t size() const { return found_.size(); }
  bool is_full() const { return (rules_.keeps_one_per_group ? groups_ : found_.size()) == wanted; }
  bool keeps_one_per_group() const { return rules_.keeps_one_per_group; }
  const Filter& filter() const { return filter_; }
  int64_t measured() const { return measured_; }

  void start(size_t query, double radius) {
    require(radius >= 0, "a distance is not a number");
    query_ = query;
    limit = radius_ = radius;
    filter_.rule = rules_.of(query);
    measured_ = 0, groups_ = 0;
    found_.clear();
    is_heap_ = false;
  }

  // No row may come twice.
  void consider(std::span<const int32_t> rows) {
    rows_ = rows;
    measured_ += int64_t(rows.size());
    if (!rows.empty()) metric_.measure(query_, rows, *this);
  }

  // Keeps the best row of each of the k nearest groups. Until then the limit may be too wide.
  void settle() {
    if (!rules_.keeps_one_per_group) return;
    const auto group_of = [&](const Neighbour& each) { return rules_.groups[each.row]; };
    std::sort(found_.begin(), found_.end(), [&](const Neighbour& one, const Neighbour& other) {
      return group_of(one) != group_of(other) ? group_of(one) < group_of(other) : one < other;
    });
    const auto are_alike = [&](const Neighbour& one, const Neighbour& other) {
      return group_of(one) == group_of(other);
    };
    found_.erase(std::unique(found_.begin(), found_.end(), are_alike), found_.end());
    groups_ = smaller(found_.size(), wanted);
    if (groups_ < wanted) return;
    std::nth_element(found_.begin(), found_.begin() + (wanted - 1), found_.end());
    found_.resize(wanted);
    limit = found_.back().distance;
  }

  // Nearest first.
  std::vector<Neighbour>& finish() {
    settle();
    std::sort(found_.begin(), found_.end());
    return found_;
  }

 private:
  void take(size_t place, double distance, double error) override {
    if (distance * (1 - error) > limit) return;
    distance = smaller(distance, radius_);
    for (int32_t row = filter_.first_allowed(rows_[place]);
         row != kNone && offer({distance, row});) {
      row = filter_.first_allowed(filter_.after(row));
    }
  }

  bool offer_for_its_group(Neighbour candidate) {
    if (candidate.distance > limit) return false;
    require(size_t(candidate.row) < rules_.groups.size(), "an id is out of bounds");
    found_.push_back(candidate);
    if (found_.size() >= larger(wanted, groups_ + 1 + groups_ / 2)) settle();
    return true;
  }

  bool offer(Neighbour candidate) {
    if (rules_.keeps_one_per_group) return offer_for_its_group(candidate);
    if (found_.size() < wanted) {
      found_.push_back(candidate);
      if (found_.size() < wanted) return true;
      limit = 0;
      for (const Neighbour& each : found_) limit = larger(limit, each.distance);
      return true;
    }
    if (candidate.distance > limit) return false;
    // Often the first k rows are the best, and no heap is needed.
    if (!std::exchange(is_heap_, true)) std::make_heap(found_.begin(), found_.end());
    if (!(candidate < found_.front())) return false;
    std::pop_heap(found_.begin(), found_.end());
    found_.back() = candidate;
    std::push_heap(found_.begin(), found_.end());
    limit = found_.front().distance;
    return true;
  }

  Metric& metric_;
  Filter filter_;
  Rules rules_;
  size_t query_ = 0;
  size_t groups_ = 0;  // So many were kept when it last settled.
  double radius_ = kInfinity;
  int64_t measured_ = 0;
  bool is_heap_ = false;
  std::span<const int32_t> rows_;
  std::vector<Neighbour> found_;
};

}  // namespace nnsembed
