// The nodes of the paper's trees, and the ways down them.
//
// A tree sees a point only through its row of hash values. A hash node reads one of them and files
// the point under the key floor((value + offset) / width).
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "id_set.hpp"

namespace nnsembed {

enum Kind : int32_t { kLeaf, kHash, kBall };

struct Node {
  int32_t kind;
  int32_t argument;      // A hash node's hash value, or a ball node's centre.
  int32_t key;           // Under which the parent files this node; siblings are sorted by it.
  int32_t first, count;  // A leaf's members or an inner node's children, within its own tree.
};

struct Cut {
  float offset, width;

  int32_t key(float value) const {
    const double floor = std::floor((double{value} + offset) / width);
    return floor > -2e9 ? int32_t(std::min(floor, 2e9)) : -2'000'000'000;  // NaN goes low.
  }
};

// A position in one tree.
class Cursor {
 public:
  Cursor(std::span<const Node> nodes, const Cut* cuts, std::span<const int32_t> members)
      : nodes_(nodes), cuts_(cuts), members_(members), node_(checked_slice(nodes, 0, 1).data()) {}

  const Node& node() const { return *node_; }
  bool at_leaf() const { return node_->kind == kLeaf; }

  std::span<const int32_t> members() const {
    return checked_slice(members_, node_->first, int64_t{node_->first} + node_->count);
  }

  // The paper's step: to a ball's child, or to the child filed under the query's key, if any.
  bool step_exactly(std::span<const float> values) {
    const std::span<const Node> options = children();
    auto child = options.begin();
    if (node_->kind != kBall) {
      const int32_t key = cut().key(value(values));
      child = std::ranges::lower_bound(options, key, {}, &Node::key);
      if (child != options.end() && child->key != key) return false;
    }
    if (child == options.end()) return false;
    node_ = &*child;
    return true;
  }

  // To the nearer child of a two-way hash node, whose keys are -1 and 0.
  void step_by_sign(std::span<const float> values) {
    const std::span<const Node> options = children();
    require(options.size() - 1 < 2, "a node has no two sides");
    node_ = &options[(value(values) + cut().offset >= 0) & (options.size() - 1)];
    __builtin_prefetch(node_);
    __builtin_prefetch(&cut());
  }

 private:
  const Cut& cut() const { return cuts_[node_ - nodes_.data()]; }

  float value(std::span<const float> values) const {
    require(size_t(node_->argument) < values.size(), "a hash function is missing");
    return values[node_->argument];
  }

  // Children come after their parent, so every descent ends.
  std::span<const Node> children() const {
    const auto found = checked_slice(nodes_, node_->first, int64_t{node_->first} + node_->count);
    require(found.empty() || found.data() > node_, "a tree has a cycle");
    return found;
  }

  std::span<const Node> nodes_;
  const Cut* cuts_;
  std::span<const int32_t> members_;
  const Node* node_;
};

// The paper's query: collects the centre of each ball on the path, and the leaf at its end.
inline void descend(Cursor cursor, std::span<const float> values, IdSet& found) {
  while (!cursor.at_leaf()) {
    if (cursor.node().kind == kBall) found.insert({&cursor.node().argument, 1});
    if (!cursor.step_exactly(values)) return;
  }
  found.insert(cursor.members());
}

// Ranks points by how many of a query's leaves hold them. A near point shares several leaves with
// the query; a far one seldom shares two.
class Prober {
 public:
  Prober(std::vector<Cursor> roots, size_t points) : roots_(std::move(roots)), points_(points) {}

  // Takes some queries down two-way trees, several in step, so that their cache misses overlap.
  // They go a tree at a time, and so share its upper nodes.
  void descend(Matrix<const float> values) {
    leaves_.clear();
    for (size_t query = 0; query < values.rows; ++query) {
      leaves_.insert(leaves_.end(), roots_.begin(), roots_.end());
    }
    for (size_t query = 0, tree = 0; tree < roots_.size() && values.rows;) {
      std::pair<Cursor*, const float*> moving[kInStep];
      size_t count = 0;
      for (; count < kInStep && tree < roots_.size(); ++count) {
        moving[count] = {&leaves(query)[tree], values[query]};
        if (++query == values.rows) query = 0, ++tree;
      }
      for (bool moved = true; std::exchange(moved, false);) {
        for (const auto& [cursor, own] : std::span(moving, count)) {
          if (cursor->at_leaf()) continue;
          cursor->step_by_sign({own, values.columns});
          moved = true;
        }
      }
    }
    if (values.rows) fetch(0);
  }

  std::span<Cursor> leaves(size_t query) {
    return block_of(std::span(leaves_), query, roots_.size());
  }

  // The winners come in no order, unless they are to be `ranked`.
  void elect(size_t query, std::span<int32_t> winners, bool ranked = false) {
    named_.clear();
    for (const Cursor& leaf : leaves(query)) {
      named_.insert(named_.end(), leaf.members().begin(), leaf.members().end());
    }
    if ((query + 1) * roots_.size() < leaves_.size()) fetch(query + 1);
    uint32_t highest = 0;
    for (const int32_t point : named_) highest = larger(highest, uint32_t(point));
    require(highest < points_, "an id is out of bounds");
    favoured_.resize(larger(favoured_.size(), named_.size() + 1));
    thread_local std::vector<uint8_t> tally;  // All zeros between calls.
    tally.resize(larger(tally.size(), points_));
    uint8_t* const __restrict votes = tally.data();
    // Few points have several votes, so only those need sorting.
    int64_t *const favoured = favoured_.data(), *end = favoured;
#pragma GCC unroll 4
    for (const int32_t point : named_) {
      const uint8_t before = votes[point];
      votes[point] = before + (before < kMostVotes);
      *end = point;
      end += before == 1;
    }
    for (int64_t& entry : std::span(favoured, end)) entry -= int64_t{votes[entry]} << 32;
    size_t count = smaller(winners.size(), size_t(end - favoured));
    std::nth_element(favoured, favoured + count, end);
    if (ranked) std::sort(favoured, favoured + count);
    for (size_t at = 0; at < count; ++at) winners[at] = int32_t(favoured[at]);
    for (size_t at = 0; at < named_.size() && count < winners.size(); ++at) {
      winners[count] = named_[at];
      count += votes[named_[at]] == 1;
    }
    std::ranges::fill(winners.subspan(count), kNone);
#pragma GCC unroll 4
    for (const int32_t point : named_) votes[point] = 0;
  }

 private:
  static constexpr size_t kInStep = 32;
  static constexpr uint8_t kMostVotes = 255;

  void fetch(size_t query) {
    for (const Cursor& leaf : leaves(query)) prefetch<2>(leaf.members().data(), 2 * kLineBytes);
  }

  std::vector<Cursor> roots_, leaves_;
  size_t points_;
  std::vector<int32_t> named_;
  std::vector<int64_t> favoured_;  // Minus the votes, then the point.
};

}  // namespace nnsembed
