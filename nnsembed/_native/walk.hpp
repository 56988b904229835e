// Best-first search on the graph, for several queries in turn so that one's cache misses pass
// while another computes.
#pragma once

#include <algorithm>
#include <array>
#include <utility>

#include "scores.hpp"

namespace nnsembed {

// A walk looks at every vertex within `reach` times its distance to the `rank`-th best, but keeps
// to between `least` and `most` vertices. Hard queries, with many near-ties, so get more work.
struct Breadth {
  size_t rank, least, most;
  double reach;
};

// The best vertices so far, in order, each marked once its neighbours have been looked at.
class Beam {
 public:
  Beam(Breadth breadth, double power)
      : breadth_(breadth),
        factor_(float(smaller(std::pow(breadth.reach, power), 1e30))),
        entries_(breadth.most + 1) {}

  std::span<const Scored> entries() const { return {entries_.data(), size_}; }
  float limit() const { return limit_; }

  void clear() {
    size_ = cursor_ = 0;
    limit_ = float(kInfinity);
  }

  void insert(Scored entry) {
    size_t place = size_;
    for (; place > 0 && entry.word < entries_[place - 1].word; --place) {
      entries_[place] = entries_[place - 1];
    }
    entries_[place] = entry;
    cursor_ = smaller(cursor_, place);
    size_ = smaller(size_ + 1, breadth_.most);
    if (size_ < breadth_.least) return;
    limit_ =
        larger(entries_[breadth_.rank - 1].score() * factor_, entries_[breadth_.least - 1].score());
    if (size_ == breadth_.most) limit_ = smaller(limit_, entries_[size_ - 1].score());
  }

  // The best vertex not yet expanded, or kNone when the walk is over.
  int32_t expand() {
    while (cursor_ < size_ && entries_[cursor_].word & 1) ++cursor_;
    if (cursor_ == size_ || entries_[cursor_].score() > limit_) return kNone;
    entries_[cursor_].word |= 1;
    return entries_[cursor_].vertex();
  }

 private:
  Breadth breadth_;
  float factor_, limit_ = 0;
  std::vector<Scored> entries_;
  size_t size_ = 0, cursor_ = 0;
};

template <class Code>
struct Walks {
  Matrix<const Code> queries;
  Matrix<const int32_t> seeds;
  std::span<const int32_t> avoided;  // A vertex for each query to pass over, or empty.
  Matrix<int32_t> found;
  std::span<int64_t> evaluations;
};

template <class Scorer, class Code = typename Scorer::Code>
class Walker {
 public:
  Walker(Scorer scorer, Matrix<const Code> codes, Matrix<const int32_t> graph, Walks<Code> walks)
      : scorer_(scorer), codes_(codes), graph_(graph), walks_(walks) {}

  // In each turn one walk scores its fresh vertices while the codes of the next one's are
  // fetched. The third is waiting for its row of the graph.
  void run(Breadth breadth) {
    const Walk blank{Beam(breadth, scorer_.power), IdSet(codes_.rows)};
    std::array<Walk, 3> walks{blank, blank, blank};
    Walk *current = &walks[0], *next = &walks[1], *waiting = &walks[2];
    while (finished_ < walks_.queries.rows) {
      gather(*next);
      score(*current, next->fresh);
      if (current->query != kIdle) advance(*current);
      current = std::exchange(next, std::exchange(waiting, current));
    }
  }

 private:
  static constexpr size_t kIdle = SIZE_MAX;

  struct Walk {
    Beam beam;
    IdSet seen;
    size_t query = kIdle;
    std::span<const int32_t> neighbours = {}, fresh = {};
  };

  void gather(Walk& walk) {
    if (walk.query == kIdle && started_ < walks_.queries.rows) {
      walk.query = started_++;
      walk.beam.clear();
      if (!walks_.avoided.empty()) walk.seen.insert(walks_.avoided.subspan(walk.query, 1));
      walk.neighbours = walks_.seeds.at(walk.query);
    }
    walk.fresh = walk.seen.insert(std::exchange(walk.neighbours, {}));
  }

  void score(Walk& walk, std::span<const int32_t> upcoming) {
    const auto fetch = [&](size_t begin, size_t end) {
      for (size_t at = begin; at < smaller(end, upcoming.size()); ++at) {
        prefetch(codes_[upcoming[at]], smaller(codes_.columns * sizeof(Code), 16 * kLineBytes));
      }
    };
    size_t at = 0;
    while (at < walk.fresh.size()) {
      // Candidates are set aside without a branch, and the few that pass are inserted afterwards.
      std::array<Scored, 36> passed;
      size_t count = 0;
      const float limit = walk.beam.limit();
      for (const size_t end = smaller(at + 32, walk.fresh.size()); at < end; at += 4) {
        fetch(at, at + 4);
        const auto ids = walk.fresh.subspan(at, smaller(size_t{4}, end - at));
        const f32x4 scores = score_four(scorer_, codes_, walks_.queries[walk.query], ids);
        for (size_t lane = 0; lane < 4; ++lane) {
          passed[count] = Scored(scores[lane], ids[smaller(lane, ids.size() - 1)]);
          count += (scores[lane] < limit) & (lane < ids.size());
        }
      }
      for (size_t index = 0; index < count; ++index) walk.beam.insert(passed[index]);
    }
    fetch(at, upcoming.size());
  }

  void advance(Walk& walk) {
    if (const int32_t vertex = walk.beam.expand(); vertex != kNone) {
      walk.neighbours = graph_.at(vertex);
      return prefetch(walk.neighbours.data(), walk.neighbours.size_bytes());
    }
    const auto best = walk.beam.entries();
    for (size_t at = 0; at < walks_.found.columns; ++at) {
      walks_.found[walk.query][at] = at < best.size() ? best[at].vertex() : kNone;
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
};

}  // namespace nnsembed
