// Choosing each vertex's edges, and adding the ways back.
#pragma once

#include "graph/walk.hpp"

namespace nnsembed {

// Takes candidates nearest first, and puts off each one that an edge already taken leads to: it is
// `ratio` times nearer to that edge's end than to the vertex. Those fill any places that are left.
class Pruner {
 public:
  Pruner(const Scorer& scorer, double ratio)
      : scorer_(scorer), factor_(float(std::pow(ratio, scorer.power))) {}

  void choose(const Shortlist& candidates, std::span<int32_t> edges) {
    const size_t count = candidates.size();
    ids_.assign(count + IdSet::kSpare, 0);
    scores_.resize(ids_.size());
    places_.resize(count);
    for (size_t at = 0; at < count; ++at)
      ids_[places_[at] = uint32_t(at)] = candidates[at].vertex();
    // The candidates that no edge covers yet stand from `taken` to `end`.
    size_t taken = 0;
    for (size_t end = count; taken < smaller(end, edges.size());) {
      const uint8_t* const code = scorer_.codes[edges[taken] = ids_[taken]];
      const std::span<const int32_t> rest(&ids_[++taken], &ids_[end]);
      scorer_.score(code, rest, rest.size(), 0, scores_.data());
      end = taken;
      for (size_t at = 0; at < rest.size(); ++at) {
        const uint32_t place = places_[end] = places_[taken + at];
        ids_[end] = rest[at];
        end += !(scores_[at] * factor_ < candidates[place].score());
      }
    }
    for (size_t place = 0, next = 0, filled = taken; filled < edges.size(); ++place) {
      const bool is_taken = next < taken && places_[next] == place;
      edges[filled] = place < count ? candidates[place].vertex() : kNone;
      next += is_taken;
      filled += !is_taken;
    }
  }

 private:
  const Scorer& scorer_;
  float factor_;
  std::vector<int32_t> ids_;
  std::vector<uint32_t> places_;  // Among the candidates.
  std::vector<float> scores_;
};

// Each row keeps the first half of its `chosen` edges. Ways back along those come next, for every
// vertex's first edges before any one's later ones, so that outliers can be reached too. The rest
// of its own fill what is left.
inline void add_ways_back(Matrix<const int32_t> chosen, Matrix<int32_t> edges) {
  const size_t degree = edges.columns, own = degree / 2, count = edges.rows;
  std::vector<uint32_t> sizes(count);
  const auto add = [&](size_t source, int32_t target) {
    int32_t* const row = edges[source];
    uint32_t matches = 0;
    for (size_t at = 0; at < degree; ++at) matches += row[at] == target;
    if (!matches && sizes[source] < degree) row[sizes[source]++] = target;
  };
  std::fill_n(edges.data, count * degree, kNone);
  for (size_t vertex = 0; vertex < count; ++vertex) {
    for (const int32_t target : chosen.at(vertex)) {
      require(uint32_t(target) + 1 <= count, "an id is out of bounds");
    }
    for (const int32_t target : chosen.at(vertex).first(own)) {
      sizes[vertex] += (edges[vertex][sizes[vertex]] = target) != kNone;
    }
  }
  // A pass takes a few ranks, since each one fetches every row again.
  constexpr size_t kLead = 4;
  for (size_t first = 0, end = 1; first < own; first = end, end = smaller(2 * end, own)) {
    for (size_t vertex = 0; vertex < count; ++vertex) {
      for (size_t rank = first; rank < end; ++rank) {
        const int32_t later = chosen[smaller(vertex + kLead, count - 1)][rank];
        prefetch(edges[larger(later, 0)], degree * sizeof(int32_t));
        const int32_t target = chosen[vertex][rank];
        if (target != kNone && sizes[target] < degree) add(target, int32_t(vertex));
      }
    }
  }
  for (size_t vertex = 0; vertex < count; ++vertex) {
    for (size_t at = own; at < degree && sizes[vertex] < degree; ++at)
      add(vertex, chosen[vertex][at]);
  }
}

}  // namespace nnsembed
