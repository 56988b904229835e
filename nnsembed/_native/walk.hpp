// Best-first search on the graph, for several queries in turn so that one's cache misses pass
// while another computes.
#pragma once

#include <algorithm>
#include <array>
#include <utility>

#include "scores.hpp"
#include "shortlist.hpp"

namespace nnsembed {

// A walk expands its `least` best vertices, and every other within `reach` times the distance of
// its `rank`-th best, but `most` vertices in all. Hard queries, with many near-ties, get more work.
struct Breadth {
  size_t rank, least, most;
  double reach;
};

// The best vertices of one walk so far, and those still worth expanding.
class Beam {
 public:
  Beam(Breadth breadth, size_t keep, double power)
      : breadth_(breadth),
        keep_(larger(keep, breadth.least)),
        factor_(float(smaller(std::pow(breadth.reach, power), 1e30))),
        best_(keep_, 0),
        frontier_(breadth.most, breadth.most) {}

  const Shortlist& best() const { return best_; }

  // No vertex with a higher score can matter.
  float limit() const { return larger(worth_expanding(), best_[keep_ - 1].score()); }

  void clear() {
    best_.clear();
    frontier_.clear();
    expanded_ = 0;
  }

  void offer(std::span<const Scored> entries) {
    for (const Scored entry : entries) {
      if (entry.word < best_[keep_ - 1].word) best_.insert(entry);
      frontier_.insert(entry);
    }
  }

  // The next vertex to expand, or kNone when the walk is over.
  int32_t expand() {
    frontier_.drop_above(worth_expanding());
    return frontier_.size() && expanded_++ < breadth_.most ? frontier_.pop().vertex() : kNone;
  }

 private:
  float worth_expanding() const {
    return larger(best_[breadth_.rank - 1].score() * factor_, best_[breadth_.least - 1].score());
  }

  Breadth breadth_;
  size_t keep_, expanded_ = 0;
  float factor_;
  Shortlist best_, frontier_;
};

template <class Code>
struct Walks {
  Matrix<const Code> queries;
  Matrix<const int32_t> seeds;
  Matrix<const int32_t> hidden;  // Vertices that each query passes over; may have no rows.
  Matrix<int32_t> found;
  std::span<int64_t> evaluations;
};

template <class Scorer, class Code = typename Scorer::Code>
class Walker {
 public:
  Walker(Scorer scorer, Matrix<const Code> codes, Matrix<const int32_t> graph, Walks<Code> walks)
      : scorer_(scorer), codes_(codes), graph_(graph), walks_(walks) {}

  // A walk's step has three stages, each in its own turn: its row of the graph is fetched, then
  // the codes of its fresh vertices, and then they are scored.
  void run(Breadth breadth) {
    const Walk blank{Beam(breadth, walks_.found.columns, scorer_.power), IdSet(codes_.rows)};
    std::vector<Walk> walks(walks_.queries.rows > 1 ? 4 : 1, blank);
    for (size_t turn = 0, last = walks.size() - 1; finished_ < walks_.queries.rows; ++turn) {
      gather(walks[(turn + 2) & last]);
      Walk& walk = walks[turn & last];
      score(walk);
      if (walk.query != kIdle) advance(walk);
    }
  }

 private:
  static constexpr size_t kIdle = SIZE_MAX;

  struct Walk {
    Beam beam;
    IdSet seen;
    size_t query = kIdle;
    std::span<const int32_t> neighbours = {}, fresh = {};
    size_t due = 0;  // How far the queue must be fetched before `fresh` is scored.
  };

  void gather(Walk& walk) {
    if (walk.query == kIdle && started_ < walks_.queries.rows) {
      walk.query = started_++;
      walk.beam.clear();
      if (walks_.hidden.rows) walk.seen.insert(walks_.hidden.at(walk.query));
      walk.neighbours = walks_.seeds.at(walk.query);
    }
    walk.fresh = walk.seen.insert(std::exchange(walk.neighbours, {}));
    for (const int32_t id : walk.fresh) queue_[queued_++ % queue_.size()] = id;
    walk.due = queued_;
  }

  void score(Walk& walk) {
    while (fetched_ < walk.due)
      prefetch(next_to_fetch(), smaller(codes_.columns * sizeof(Code), 16 * kLineBytes));
    for (std::span<const int32_t> ids = walk.fresh; !ids.empty();) {
      // Candidates are set aside without a branch, and the few that pass are offered together.
      std::array<Scored, 33> passed;
      size_t count = 0;
      const float limit = walk.beam.limit();
      for (int round = 0; round < 8 && !ids.empty(); ++round) {
        Quartet quartet(codes_, walks_.queries[walk.query], ids);
        for (const Code*& ahead : quartet.ahead) ahead = next_to_fetch();
        const f32x4 scores = scorer_(quartet);
        for (size_t lane = 0; lane < 4; ++lane) {
          passed[count] = Scored::of(scores[lane], ids[smaller(lane, ids.size() - 1)]);
          count += (scores[lane] < limit) & (lane < ids.size());
        }
        ids = ids.subspan(smaller(ids.size(), size_t{4}));
      }
      walk.beam.offer({passed.data(), count});
    }
  }

  // With nothing queued, it repeats the last.
  const Code* next_to_fetch() {
    fetched_ += fetched_ < queued_;
    return codes_[queue_[(fetched_ - 1) % queue_.size()]];
  }

  void advance(Walk& walk) {
    if (const int32_t vertex = walk.beam.expand(); vertex != kNone) {
      walk.neighbours = graph_.at(vertex);
      return prefetch(walk.neighbours.data(), walk.neighbours.size_bytes());
    }
    for (size_t at = 0; at < walks_.found.columns; ++at) {
      walks_.found[walk.query][at] = walk.beam.best()[at].vertex();
    }
    walks_.evaluations[walk.query] = int64_t(walk.seen.members().size());
    walk.seen.clear();
    walk.query = kIdle;
    ++finished_;
  }

  Scorer scorer_;
  Matrix<const Code> codes_;
  Matrix<const int32_t> graph_;
  Walks<Code> walks_;
  size_t started_ = 0, finished_ = 0;
  std::array<int32_t, 1024> queue_{};  // Codes to fetch. Overrunning it only loses prefetches.
  size_t queued_ = 0, fetched_ = 0;
};

}  // namespace nnsembed
