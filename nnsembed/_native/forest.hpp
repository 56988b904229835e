// The loops of the paper's trees: splitting nodes, and descending them.
//
// A tree sees a point only through its row of hash values. A hash node reads one of them and files
// the point under the key floor((value + offset) / width).
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "views.hpp"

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

  double position(float value) const { return (double{value} + offset) / width; }

  int32_t key(float value) const {
    const double floor = std::floor(position(value));
    return floor > -2e9 ? int32_t(std::min(floor, 2e9)) : -2'000'000'000;  // NaN goes low.
  }
};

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
      keyed_[at] = {cut.key(values[members[at]]), members[at]};
      lowest = std::min(lowest, keyed_[at].first);
      highest = std::max(highest, keyed_[at].first);
    }
    if (members.empty()) return;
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

class Forest {
 public:
  Forest(std::span<const int64_t> roots, std::span<const Node> nodes, std::span<const Cut> cuts,
         Matrix<const int32_t> members)
      : roots_(roots), nodes_(nodes), cuts_(cuts), members_(members) {
    require(roots.size() == members.rows + 1 && cuts.size() == nodes.size(), "the trees disagree");
  }

  size_t trees() const { return members_.rows; }
  size_t points() const { return members_.columns; }

  // The paper's query: collects the centre of each ball on the path, and the leaf at its end.
  // A key that the node's dictionary lacks ends the path.
  void descend(size_t tree, std::span<const float> values, IdSet& found) const {
    const Node* node = root(tree);
    while (node->kind != kLeaf) {
      const std::span<const Node> children = children_of(tree, node);
      if (node->kind == kBall) {
        found.insert({&node->argument, 1});
        if (children.empty()) return;
        node = children.data();
      } else {
        const int32_t key = cut_of(node).key(value_for(node, values));
        const auto child = std::ranges::lower_bound(children, key, {}, &Node::key);
        if (child == children.end() || child->key != key) return;
        node = &*child;
      }
    }
    found.insert(members_of(tree, node));
  }

  // Collects leaves of all trees, the likeliest first, until `wanted` points are found.
  void probe(std::span<const float> values, size_t wanted, IdSet& found) {
    branches_.clear();
    const auto collect = [&](Branch start) {
      const Node* leaf =
          nearest_leaf(start, values, [&](Branch other) { branches_.push_back(other); });
      found.insert(members_of(start.tree, leaf));
    };
    for (size_t tree = 0; tree < trees() && found.members().size() < wanted; ++tree) {
      collect({0, uint32_t(tree), root(tree)});
    }
    size_t heaped = 0;
    for (size_t step = 0; found.members().size() < wanted && !branches_.empty(); ++step) {
      require(step <= nodes_.size(), "a node has two parents");
      while (heaped < branches_.size())
        std::push_heap(branches_.begin(), branches_.begin() + ++heaped);
      std::pop_heap(branches_.begin(), branches_.end());
      const Branch next = branches_[--heaped];
      branches_.pop_back();
      collect(next);
    }
  }

  // The index of the leaf of `tree` that suits a new point best.
  int64_t locate(size_t tree, std::span<const float> values) const {
    return nearest_leaf({0, uint32_t(tree), root(tree)}, values, [](Branch) {}) - nodes_.data();
  }

 private:
  struct Branch {
    float detour;  // The sum of squared gaps between the query's values and the branch's buckets.
    uint32_t tree;
    const Node* node;

    bool operator<(const Branch& other) const { return detour > other.detour; }
  };

  // Follows the nearest bucket at every node, and reports each branch not taken.
  template <class Passed>
  const Node* nearest_leaf(Branch at, std::span<const float> values, Passed passed) const {
    while (at.node->kind != kLeaf) {
      const std::span<const Node> children = children_of(at.tree, at.node);
      require(at.node->kind == kHash && !children.empty(), "a tree has a dead end");
      const Cut cut = cut_of(at.node);
      const double shifted = double{value_for(at.node, values)} + cut.offset;
      const Node* nearest = children.data();
      for (const Node& child : children.subspan(1))
        nearest += shifted >= double{cut.width} * child.key;
      for (const Node& child : children) {
        if (&child == nearest) continue;
        const double gap = shifted - double{cut.width} * (child.key + double(&child < nearest));
        passed({at.detour + float(std::min(1e30, gap * gap)), at.tree, &child});
      }
      at.node = nearest;
    }
    return at.node;
  }

  std::span<const Node> nodes_of(size_t tree) const {
    return checked_slice(nodes_, roots_[tree], roots_[tree + 1]);
  }

  const Node* root(size_t tree) const { return checked_slice(nodes_of(tree), 0, 1).data(); }

  // Children come after their parent, so every descent ends.
  std::span<const Node> children_of(size_t tree, const Node* node) const {
    const auto children =
        checked_slice(nodes_of(tree), node->first, int64_t{node->first} + node->count);
    require(children.empty() || children.data() > node, "a tree has a cycle");
    return children;
  }

  std::span<const int32_t> members_of(size_t tree, const Node* leaf) const {
    return checked_slice(members_.at(tree), leaf->first, int64_t{leaf->first} + leaf->count);
  }

  Cut cut_of(const Node* node) const { return cuts_[node - nodes_.data()]; }

  static float value_for(const Node* node, std::span<const float> values) {
    require(size_t(node->argument) < values.size(), "a hash function is missing");
    return values[node->argument];
  }

  std::span<const int64_t> roots_;
  std::span<const Node> nodes_;
  std::span<const Cut> cuts_;
  Matrix<const int32_t> members_;
  std::vector<Branch> branches_;
};

}  // namespace nnsembed
