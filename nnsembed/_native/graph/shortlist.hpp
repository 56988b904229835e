// Vertices in order of score.
#pragma once

#include <algorithm>
#include <bit>
#include <utility>

#include "scored.hpp"
#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

// The best `capacity` entries offered, or a few more. Past them stand infinite scores and kNone.
//
// It is only ever written in whole aligned vectors, which later loads need not wait for.
class Shortlist {
 public:
  void reset(size_t capacity) {
    words_.resize(larger(words_.size(), capacity + 3 * kLanes), kBlank);
    for (size_t at = kLanes; at < end_; at += kLanes) store(&words_[at], splat(kBlank));
    capacity_ = capacity, end_ = 2 * kLanes;
  }

  Scored operator[](size_t place) const { return {words_[kLanes + place]}; }

  // At most `capacity`.
  size_t size() const {
    size_t end = end_;
    while (words_[end - 1] == kBlank) --end;
    return smaller(end - kLanes, capacity_);
  }

  // Those at the places that `chosen` has a bit for. Each place in the list takes min(itself,
  // max(the place before, entry)), so no branch depends on a score.
  [[gnu::always_inline]] void insert(const float* scores, const int32_t* vertices,
                                     uint32_t chosen) {
    double *const first = &words_[kLanes], *last = &words_[end_ - kLanes];
    const double* const full = &words_[capacity_];
    const bool is_long = end_ > kLong;
    for (; chosen; chosen &= chosen - 1) {
      const size_t at = std::countr_zero(chosen);
      const double word = Scored::of(scores[at], vertices[at]).word;
      double* place = last;
      for (f64v vector = load(place);; place -= kLanes) {
        const f64v before = load(place - kLanes);
        store(place, smaller(vector, larger(shifted_in(before, vector), splat(word))));
        vector = before;
        if (place == first || (is_long && place[-1] < word)) break;
      }
      last += kLanes * ((last[kLanes - 1] < kBlank) & (last < full));
    }
    end_ = size_t(last - words_.data()) + kLanes;
  }

 private:
  static constexpr size_t kLanes = nnsembed::kLanes<double>;
  static constexpr size_t kLong = 128;  // An insertion then stops early, though that mispredicts.
  static constexpr double kBlank = Scored::kBlank;

  // The last place before `end_` is blank, unless the list is full.
  size_t capacity_ = 0, end_ = kLanes;
  Aligned<double> words_ = Aligned<double>(kLanes);  // A vector of zeros stands before the entries.
};

}  // namespace nnsembed
