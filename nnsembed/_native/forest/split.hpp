// Splitting a node's points into buckets by key.
#pragma once

#include <utility>

#include "forest/forest.hpp"

namespace nnsembed {

struct Bucket {
  int32_t parent, key, first, count;
};

// Sorts `members` by key, stably, and appends a bucket for each key.
class Splitter {
 public:
  std::vector<Bucket> buckets;

  void split(std::span<const float> values, Cut cut, std::span<int32_t> members, Bucket whole) {
    keyed_.resize(members.size());
    int32_t lowest = INT32_MAX, highest = INT32_MIN;
    for (size_t at = 0; at < members.size(); ++at) {
      require(size_t(members[at]) < values.size(), "an id is out of bounds");
      if (at + kLead < members.size()) __builtin_prefetch(values.data() + members[at + kLead]);
      keyed_[at] = {cut.key(values[members[at]]), members[at]};
      lowest = std::min(lowest, keyed_[at].first);
      highest = std::max(highest, keyed_[at].first);
    }
    if (members.empty()) return;
    if (int64_t{highest} - lowest == 1) return in_two(members, whole, lowest);
    if (int64_t{highest} - lowest <= int64_t(members.size())) {
      return by_counting(members, whole, lowest, highest);
    }
    std::ranges::stable_sort(keyed_, {}, &Keyed::first);
    for (size_t at = 0; at < members.size(); ++at) {
      if (at == 0 || keyed_[at].first != keyed_[at - 1].first) {
        buckets.push_back({whole.parent, keyed_[at].first, whole.first + int32_t(at), 0});
      }
      ++buckets.back().count;
      members[at] = keyed_[at].second;
    }
  }

 private:
  using Keyed = std::pair<int32_t, int32_t>;
  static constexpr size_t kLead = 24;

  // The two places stay in registers, where counters in memory would stall each step.
  void in_two(std::span<int32_t> members, Bucket whole, int32_t lowest) {
    const int32_t count = int32_t(std::ranges::count(keyed_, lowest, &Keyed::first));
    int32_t left = 0, right = count;
    for (const auto& [key, member] : keyed_) {
      const int32_t is_right = key - lowest;
      members[left + (right - left) * is_right] = member;
      left += 1 - is_right, right += is_right;
    }
    buckets.push_back({whole.parent, lowest, whole.first, count});
    buckets.push_back({whole.parent, lowest + 1, whole.first + count, right - count});
  }

  void by_counting(std::span<int32_t> members, Bucket whole, int32_t lowest, int32_t highest) {
    places_.assign(highest - lowest + 1, 0);
    for (const auto& [key, member] : keyed_) ++places_[key - lowest];
    int32_t filled = 0;
    for (int32_t key = lowest; key <= highest; ++key) {
      const int32_t count = std::exchange(places_[key - lowest], filled);
      if (count) buckets.push_back({whole.parent, key, whole.first + filled, count});
      filled += count;
    }
    for (const auto& [key, member] : keyed_) members[places_[key - lowest]++] = member;
  }

  std::vector<Keyed> keyed_;
  std::vector<int32_t> places_;
};

}  // namespace nnsembed
