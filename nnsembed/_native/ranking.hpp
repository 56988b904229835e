// The k nearest rows by true distance.
#pragma once

#include <algorithm>

#include "power.hpp"
#include "views.hpp"

namespace nnsembed {

struct Neighbour {
  double distance;
  int32_t row;

  auto operator<=>(const Neighbour&) const = default;
};

// A ruler's sink. Equal points share a vertex, and `groups` lists each vertex's rows in order.
class Nearest {
 public:
  Nearest(Lists groups, size_t k, double radius)
      : groups_(groups), k_(k), limit_(rounded(radius)) {}

  double limit() const { return limit_; }
  int64_t considered() const { return considered_; }

  void take(int64_t vertex, double distance) {
    if (distance > limit_) return;
    for (const int32_t row : groups_.at(vertex)) {
      const Neighbour candidate{distance, row};
      if (heap_.size() == k_) {
        if (!(candidate < heap_.front())) return;
        std::pop_heap(heap_.begin(), heap_.end());
        heap_.pop_back();
      }
      heap_.push_back(candidate);
      std::push_heap(heap_.begin(), heap_.end());
      if (heap_.size() == k_) limit_ = heap_.front().distance;
    }
  }

  // Measures `vertices`, up to any padding, against `query`.
  template <class Ruler>
  void consider(Ruler& ruler, const double* query, std::span<const int32_t> vertices) {
    constexpr size_t lead = 6;  // How many points are fetched ahead.
    rows_.clear();
    for (const int32_t vertex : vertices) {
      if (vertex == kNone) break;
      if (const auto group = groups_.at(vertex); !group.empty())
        rows_.emplace_back(vertex, group[0]);
    }
    considered_ += int64_t(rows_.size());
    ruler.aim(query);
    for (size_t at = 0; at < rows_.size() + lead; ++at) {
      if (at < rows_.size()) ruler.points.prefetch_row(rows_[at].second);
      if (at >= lead) ruler.measure(rows_[at - lead].second, rows_[at - lead].first, *this);
    }
    ruler.flush(*this);
  }

  // Writes the neighbours, nearest first and padded, and starts afresh.
  void finish(int32_t* rows, double* distances) {
    std::sort_heap(heap_.begin(), heap_.end());
    for (size_t at = 0; at < k_; ++at) {
      rows[at] = at < heap_.size() ? heap_[at].row : kNone;
      distances[at] = at < heap_.size() ? heap_[at].distance : kInfinity;
    }
    heap_.clear();
    limit_ = kInfinity;
  }

 private:
  Lists groups_;
  size_t k_;
  double limit_;
  int64_t considered_ = 0;
  std::vector<Neighbour> heap_;
  std::vector<std::pair<int32_t, int32_t>> rows_;
};

// A ruler's sink that keeps every distance up to a radius.
struct Within {
  double radius;
  double* distances;

  double limit() const { return radius; }
  void take(int64_t place, double distance) {
    if (distance <= radius) distances[place] = distance;
  }
};

}  // namespace nnsembed
