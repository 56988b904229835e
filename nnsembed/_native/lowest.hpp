// The k-th lowest of a stream of scores.
#pragma once

#include <algorithm>
#include <limits>
#include <utility>

#include "simd.hpp"

namespace nnsembed {

class Lowest {
 public:
  explicit Lowest(size_t k) : k_(k) { clear(); }

  // Infinite until there are k.
  float kth() const { return kth_; }

  void reset(size_t k) { k_ = k, clear(); }

  void clear() {
    kth_ = kBlank;
    heap_.clear();
    for (f32v& vector : sorted_) vector = splat(kBlank);
  }

  // A score must not be negative.
  void insert(float score) {
    if (k_ > kMostSorted) return insert_in_heap(score);
    // Each place takes min(itself, max(the place before, score)): no branch depends on a score.
    f32v before{};
    for (f32v& vector : sorted_) {
      const f32v shifted = shifted_in(std::exchange(before, vector), vector);
      vector = smaller(vector, larger(shifted, splat(score)));
    }
    kth_ = reinterpret_cast<const float*>(sorted_)[k_ - 1];
  }

  void multiply(float factor) {
    for (f32v& vector : sorted_) vector *= factor;
    for (float& score : heap_) score *= factor;
    kth_ *= factor;
  }

 private:
  static constexpr size_t kMostSorted = 16;
  static constexpr float kBlank = std::numeric_limits<float>::infinity();

  void insert_in_heap(float score) {
    if (heap_.size() < k_) {
      heap_.push_back(score);
      if (heap_.size() < k_) return;
      std::ranges::make_heap(heap_);
    } else if (score < kth_) {
      size_t place = 0;
      for (size_t child = 1; child < k_; place = child, child = 2 * child + 1) {
        child += child + 1 < k_ && heap_[child + 1] > heap_[child];
        if (heap_[child] <= score) break;
        heap_[place] = heap_[child];
      }
      heap_[place] = score;
    }
    kth_ = heap_[0];
  }

  size_t k_;
  float kth_;
  f32v sorted_[kMostSorted / kLanes<float>];
  std::vector<float> heap_;
};

}  // namespace nnsembed
