// Which lists a query scans, given its squared distance to each one's centroid.
#pragma once

#include <bit>

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

// A query takes its j-th list while (its score over the first's, less 1) sqrt(j) is at most the
// spread at which a typical query has the wanted number. Near-ties then get more lists.
class ListChoice {
 public:
  ListChoice(std::span<const float> spreads, int halvings)
      : spreads_(spreads),
        halvings_(halvings),
        chosen_(spreads.size()),
        open_(padded<float>(spreads.size())) {}

  // The scores are whole vectors, and infinite where there is no list to take. The nearest list
  // comes first, and the others by number.
  std::span<const int32_t> operator()(std::span<const float> scores, double wanted) {
    const size_t lists = spreads_.size();
    f32v lowest = load(scores.data()), highest{};
    size_t open = 0;
    for (size_t at = 0; at < lists; at += kLanes<float>) {
      const f32v some = load(&scores[at]);
      store(&open_[open], some);
      open += sign_bits(some < float(kInfinity)) ? kLanes<float> : 0;
      lowest = smaller(some, lowest);
      highest = larger(some < float(kInfinity) ? some : f32v{}, highest);
    }
    const float best = reduce(lowest, smaller), worst = reduce(highest, larger);
    const float limit = wanted >= double(lists)
                            ? worst
                            : limit_for({open_.data(), open}, float(wanted), best, worst);
    size_t count = 0;
    for (size_t at = 0; at < lists; at += kLanes<float>) {
      for (uint32_t bits = sign_bits(load(&scores[at]) <= limit); bits; bits &= bits - 1) {
        const size_t list = at + std::countr_zero(bits);
        if (list < lists) chosen_[count++] = int32_t(list);
      }
    }
    const std::span<int32_t> chosen(chosen_.data(), count);
    const auto nearest = std::ranges::find(chosen, best, [&](int32_t at) { return scores[at]; });
    require(nearest != chosen.end(), "a centroid is not a number");
    std::rotate(chosen.begin(), nearest, nearest + 1);
    return chosen;
  }

 private:
  static constexpr float kFewest = 0.4f, kMost = 4;  // Times the wanted number.
  static constexpr float kLeastCap =
      24;  // A query between clusters needs many, however few most do.

  // By bisection.
  float limit_for(std::span<const float> scores, float wanted, float best, float worst) const {
    const size_t whole = smaller(size_t(wanted), spreads_.size() - 1);
    const float below = whole ? spreads_[whole - 1] : 0;
    const float spread = below + (spreads_[whole] - below) * (wanted - float(whole));
    const float cap = larger(kMost * wanted, kLeastCap);
    float low = best, high = worst;
    for (int round = 0; round < halvings_; ++round) {
      const float limit = low + (high - low) / 2;
      i32v counts{};
#pragma GCC unroll 4
      for (size_t at = 0; at < scores.size(); at += kLanes<float>) {
        counts = load(&scores[at]) <= limit ? counts + 1 : counts;
      }
      const float count = float(reduce(counts));
      const bool is_far = (limit - best) * std::sqrt(count) > spread * best;
      const bool is_enough = (count >= cap) | (is_far & (count >= kFewest * wanted));
      high = is_enough ? limit : high;
      low = is_enough ? low : limit;
    }
    return high;
  }

  std::span<const float> spreads_;
  int halvings_;
  std::vector<int32_t> chosen_;
  Aligned<float> open_;  // The vectors of scores that hold any list to take.
};

}  // namespace nnsembed
