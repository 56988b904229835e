// Best-first search on the graph.
#pragma once

#include <bit>

#include "graph/frontier.hpp"
#include "graph/scorer.hpp"
#include "graph/shortlist.hpp"
#include "spaces/nearest.hpp"

namespace nnsembed {

// A walk expands its `least` best vertices, and every other within `reach` times the distance of
// its `rank`-th best, but `most` vertices in all. Hard queries, with many near-ties, get more work.
struct BeamWidth {
  size_t rank, least, most;
  double reach;
};

// The vertices that a request may find. The others are still ways to them.
struct Wanted {
  std::span<const int32_t> rows;  // Of each vertex.
  Filter filter;

  bool is_everything() const { return filter.allowed.empty(); }
  bool operator()(int32_t vertex) const { return filter.admits(rows[vertex]); }
};

class Walker {
 public:
  Walker(const Scorer& scorer, Matrix<const int32_t> edges, Wanted wanted = {})
      : scorer_(scorer), edges_(edges), wanted_(wanted) {
    require(edges.rows == scorer.codes.rows, "the shapes of its arrays disagree");
  }

  // Three steps overlap, so that none waits for memory: one vertex's edges are fetched, the codes
  // of the last one's neighbours are fetched, and those of the one before are scored. `hidden`
  // vertices are neither found nor crossed.
  void walk(const uint8_t* query, std::span<const int32_t> entry_points, BeamWidth width,
            size_t keep, std::span<const int32_t> hidden = {}) {
    width_ = width;
    keep_ = larger(keep, width.least);
    factor_ = float(smaller(std::pow(width.reach, scorer_.power), 1e30));
    best_.reset(keep_);
    frontier_.clear();
    expanded_ = scored_ = 0;
    seen_.clear();
    seen_.bar(hidden);
    seen_.insert(entry_points);
    scorer_.fetch(seen_.members());
    for (int32_t chosen = kNone;;) {
      const size_t due = seen_.members().size();
      const int32_t next = choose();
      if (next == kNone && chosen == kNone && scored_ == due) return;
      if (chosen != kNone) seen_.insert({edges_[chosen], edges_.columns});
      score_up_to(due, query);
      chosen = next;
    }
  }

  // After a walk, with no step from them.
  void also_score(const uint8_t* query, std::span<const int32_t> vertices) {
    seen_.insert(vertices);
    score_up_to(seen_.members().size(), query);
  }

  // In place of a walk. The vertices must be checked and distinct. Their order changes nothing.
  void score_all(const uint8_t* query, std::span<const int32_t> vertices, size_t keep) {
    best_.reset(keep);
    expanded_ = 0, scored_ = vertices.size();
    for (size_t at = 0; at < vertices.size(); at += kBatch) {
      const size_t count = smaller(vertices.size() - at, kBatch);
      scorer_.score(query, vertices.subspan(at), count, kBatch / 2, scores_);
      best_.insert(scores_, &vertices[at], first(count) & up_to(best_[keep - 1].score()));
    }
  }

  const Shortlist& best() const { return best_; }

  // Writes the last walk's best vertices, padded, and returns them without the padding.
  std::span<int32_t> found(std::span<int32_t> vertices) const {
    for (size_t at = 0; at < vertices.size(); ++at) vertices[at] = best_[at].vertex();
    return vertices.first(smaller(vertices.size(), best_.size()));
  }

  int64_t evaluations() const { return int64_t(scored_); }

  // Whether it set out, and ended for want of budget and not of promising vertices.
  bool was_cut_short() const { return width_.most > 0 && expanded_ > width_.most; }

 private:
  static constexpr size_t kBatch = Frontier::kBatch;

  float worth_expanding() const {
    return larger(best_[width_.rank - 1].score() * factor_, best_[width_.least - 1].score());
  }

  // The next vertex to expand, or kNone.
  int32_t choose() {
    const int32_t vertex = frontier_.take(worth_expanding());
    if (vertex == kNone || expanded_++ >= width_.most) return kNone;
    prefetch(edges_[vertex], edges_.columns * sizeof(int32_t));
    return vertex;
  }

  // And fetches the codes of the rest.
  void score_up_to(size_t due, const uint8_t* query) {
    const std::span<const int32_t> seen = seen_.members();
    const size_t lead = due - scored_;
    while (scored_ < due) {
      const size_t count = smaller(due - scored_, kBatch);
      scorer_.score(query, seen.subspan(scored_), count, lead, scores_);
      offer(&seen[scored_], count);
      scored_ += count;
    }
    scorer_.fetch(seen.subspan(smaller(seen.size(), due + (lead + 3) / 4 * 4)));
  }

  void offer(const int32_t* vertices, size_t count) {
    const uint32_t scored = first(count);
    uint32_t better = scored & below(best_[keep_ - 1].score());
    for (uint32_t rest = wanted_.is_everything() ? 0 : better; rest; rest &= rest - 1) {
      if (!wanted_(vertices[std::countr_zero(rest)])) better &= ~(rest & -rest);
    }
    best_.insert(scores_, vertices, better);
    const float worth = worth_expanding();
    const uint32_t promising = scored & up_to(worth);
    frontier_.add(scores_, vertices, promising, worth);
  }

  static uint32_t first(size_t count) { return ~0u >> (kBatch - count); }

  // A bit for each of the last scores.
  uint32_t below(float limit) const {
    uint32_t bits = 0;
    for (size_t at = 0; at < kBatch; at += kLanes<float>) {
      bits |= sign_bits(load(scores_ + at) < limit) << at;
    }
    return bits;
  }

  uint32_t up_to(float limit) const { return below(limit * (1 + 1e-6f) + 1e-30f); }

  const Scorer& scorer_;
  Matrix<const int32_t> edges_;
  BeamWidth width_{};
  size_t keep_ = 0, expanded_ = 0, scored_ = 0;
  float factor_ = 1;
  Wanted wanted_;
  Shortlist best_;
  Frontier frontier_;
  IdSet& seen_ = IdSet::of_thread(scorer_.codes.rows);
  alignas(kLineBytes) float scores_[kBatch] = {};
};

}  // namespace nnsembed
