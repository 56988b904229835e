// The candidates of a round of NN-descent, ranked by how many neighbours lead to them.
//
// A vertex has been compared with all that share a leaf with it, so only strangers are ranked.
#pragma once

#include <numeric>

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

class Voter {
 public:
  static constexpr size_t kMostLeaves = 16;

  // The first `sure` edges of a vertex come first, and its first `sources` edges vote. The rows of
  // `leaves` may hold kNone anywhere.
  Voter(Matrix<const int32_t> edges, Matrix<const int32_t> leaves, size_t sure, size_t sources)
      : edges_(edges),
        leaves_(leaves),
        sure_(sure),
        sources_(sources),
        met_((sources + 1) * edges.columns + 1) {
    kept_votes().resize(larger(kept_votes().size(), edges.rows + 1));
  }

  // The vertex itself is left out, and the result is padded.
  void rank(int32_t vertex, std::span<int32_t> ranked) {
    const std::span<const int32_t> own = edges_.at(vertex);
    check(own);
    for (const int32_t source : own.first(sources_)) {
      if (source != kNone) check(edges_.at(source));
    }
    uint8_t* const votes = kept_votes().data() + 1;
    int32_t* next = met_.data();
    const auto vote = [&](std::span<const int32_t> targets, int weight) {
      for (const int32_t target : targets) {
        *next = target;
        next += votes[target] == 0;
        votes[target] = uint8_t(smaller(votes[target] + weight, kMost));
      }
    };
    votes[kNone] = votes[vertex] = kMost;
    vote(own.first(sure_), kMost);
    int32_t* const voted = next;
    for (size_t rank = 0; rank < sources_; ++rank) {
      if (own[rank] != kNone) vote({edges_[own[rank]], edges_.columns}, rank < 4 ? 2 : 1);
    }
    next = keep_strangers(vertex, {voted, next}, votes);
    // A counting sort, which keeps the nearer sources first among equals.
    uint32_t places[kMost + 2] = {};
    for (const int32_t target : std::span(voted, next)) ++places[kMost + 1 - votes[target]];
    places[0] = uint32_t(voted - met_.data());
    std::partial_sum(places, places + kMost + 1, places);
    sorted_.assign(larger(met_.size(), ranked.size()), kNone);
    std::copy(met_.data(), voted, sorted_.begin());
    for (const int32_t target : std::span(voted, next))
      sorted_[places[kMost - votes[target]]++] = target;
    std::copy_n(sorted_.begin(), ranked.size(), ranked.begin());
    for (const int32_t target : std::span(met_.data(), next)) votes[target] = 0;
    votes[vertex] = 0;
  }

 private:
  static constexpr int kMost = 31;

  // Returns the new end. Those that are dropped lose their votes.
  int32_t* keep_strangers(int32_t vertex, std::span<int32_t> met, uint8_t* votes) const {
    constexpr size_t lead = 12;
    int32_t known[kMostLeaves];
    const std::span<const int32_t> own(
        known, std::ranges::remove_copy(leaves_.at(vertex), known, kNone).out);
    int32_t* next = met.data();
    for (size_t at = 0; at < met.size(); ++at) {
      __builtin_prefetch(leaves_[met[smaller(at + lead, met.size() - 1)]]);
      const int32_t target = met[at];
      u32v least = splat(UINT32_MAX);
      for (size_t first = 0; first < kMostLeaves; first += kLanes<float>) {
        const i32v others = load(leaves_[target] + first);
        for (const int32_t leaf : own) least = smaller(least, u32v(others ^ leaf));
      }
      const bool is_stranger = !sign_bits(i32v(least == 0));
      *next = target, next += is_stranger;
      votes[target] = uint8_t(votes[target] * is_stranger);
    }
    return next;
  }

  // They are all zero between calls, since clearing them would cost more than a block.
  static std::vector<uint8_t>& kept_votes() {
    thread_local std::vector<uint8_t> votes;
    return votes;
  }

  void check(std::span<const int32_t> ids) const {
    uint32_t highest = 0;
    for (const int32_t id : ids) highest = larger(highest, uint32_t(id) + 1);
    require(highest <= edges_.rows, "an id is out of bounds");
  }

  Matrix<const int32_t> edges_, leaves_;
  size_t sure_, sources_;
  std::vector<int32_t> met_, sorted_;
};

}  // namespace nnsembed
