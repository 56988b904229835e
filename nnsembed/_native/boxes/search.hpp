// Exact search in a tree of bounding boxes, sixteen to a node, on rounded copies of the points.
//
// The tree has no pointers. Node i of a level holds the boxes around nodes 16i to 16i + 15 of the
// level below, column by column, so that all are bounded at once. A leaf holds 16 keys in that way.
#pragma once

#include <array>
#include <bit>

#include "lowest.hpp"
#include "spaces/nearest.hpp"
#include "spaces/rough_power.hpp"

namespace nnsembed {

constexpr size_t kFanOut = kLineBytes / sizeof(float);

// A key is (point - shift) * column scales / unit, clipped and rounded.
struct Keys {
  static constexpr double kLargest = 1e18;  // Its square is a float. Clipping shortens distances.

  std::span<const double> shift, doubled_factors;

  void write(const double* point, float* key) const {
    for (size_t column = 0; column < shift.size(); ++column) {
      const double half = point[column] / 2 - shift[column] / 2;  // The whole could overflow.
      key[column] = float(std::clamp(half * doubled_factors[column], -kLargest, kLargest));
    }
  }
};

struct BoxTree {
  std::span<const int32_t> rows;
  size_t columns;
  const float *keys, *boxes;  // A column of a node has a line of lows, then one of highs.
  double unit;

  struct Level {
    size_t first_node, children;
  };

  // From the leaves up to the root.
  std::vector<Level> levels() const {
    std::vector<Level> found{{0, rows.size()}};
    for (size_t nodes = 0; found.back().children > kFanOut;) {
      found.push_back({nodes, nodes_for(found.back().children)});
      nodes += nodes_for(found.back().children);
    }
    return found;
  }

  static size_t nodes_for(size_t children) { return (children + kFanOut - 1) / kFanOut; }
};

template <class Power>
class BoxSearch {
 public:
  BoxSearch(const BoxTree& tree, Power power, double p, Nearest& nearest)
      : tree_(tree),
        levels_(tree.levels()),
        power_(power),
        widest_(std::pow(double(tree.columns), 1 / p)),
        nearest_(nearest) {}

  // The rough k nearest are nearly always the true ones. If their true distances show that the
  // search stopped short, it is repeated out to those. Returns how many keys and boxes it scored.
  int64_t run(size_t query, const float* key, double radius) {
    key_ = key;
    scored_ = 0;
    float size = 0;
    for (size_t column = 0; column < tree_.columns; ++column)
      size = larger(size, std::abs(key[column]));
    rounding_ = float(size * widest_ * 0x1p-22) + kFinest;
    // The rough k nearest may lie in fewer than k groups, which then gives no radius at all.
    for (size_t count = nearest_.k();; count *= 4) {
      nearest_.start(query, radius);
      const float covered = collect(radius, count);
      nearest_.consider(rows_);
      nearest_.settle();
      if (threshold_for(nearest_.limit) <= covered) return scored_;
      if (nearest_.is_full() || !nearest_.keeps_one_per_group()) break;
    }
    collect(nearest_.limit, tree_.rows.size());
    nearest_.start(query, radius);
    nearest_.consider(rows_);
    return scored_;
  }

 private:
  static constexpr size_t kVectors = kFanOut / kLanes<float>;
  static constexpr bool kIsRooted = std::is_same_v<Power, AnyPower>;
  static constexpr float kFinest = 1e-9f;  // Its fourth power is still a float.
  static constexpr float kEndless = std::numeric_limits<float>::infinity();
  using Scores = std::array<f32v, kVectors>;

  struct Candidate {
    float score;
    int32_t place;
  };

  // A score is a power of the distance between keys, where float32 has the range for it.
  float score_of(float length) const { return kIsRooted ? length : power_(splat(length))[0]; }

  float length_of(float score) const {
    if constexpr (kIsRooted || std::is_same_v<Power, LargestGap>)
      return score;
    else
      return Power::p == 1 ? score : Power::p == 2 ? std::sqrt(score) : std::sqrt(std::sqrt(score));
  }

  // No key within `radius` has a higher score.
  float threshold_for(double radius) const {
    const double length = radius / tree_.unit * kRoughMargin + rounding_;
    return length < 1e38 ? score_of(float(length)) : kEndless;
  }

  // The threshold that the true distance of a key with this score would most likely ask for.
  float widened(float score) const {
    const float margin =
        kRoughMargin * kRoughMargin * (std::is_same_v<Power, LargestGap> ? widest_ : 1);
    return score_of(length_of(score) * margin + 3 * rounding_);
  }

  // Leaves in `rows_` all those that score up to the threshold that it returns. That shrinks
  // towards the score of the `count`-th nearest.
  float collect(double radius, size_t count) {
    threshold_ = threshold_for(radius);
    shrinks_ = count < tree_.rows.size();
    lowest_.reset(count);
    count_ = 0;
    visit(levels_.size() - 1, 0);
    rows_.resize(count_);
    size_t kept = 0;
    for (const Candidate candidate : std::span(candidates_).first(count_)) {
      rows_[kept] = candidate.place;
      kept += candidate.score <= threshold_;
    }
    rows_.resize(kept);
    for (int32_t& row : rows_) row = tree_.rows[row];
    return threshold_;
  }

  template <class Gaps>
  [[gnu::always_inline]] Scores joined(Gaps gaps, auto term, auto join) const {
    Scores totals{};
    for (size_t column = 0; column < tree_.columns; ++column) {
      for (size_t part = 0; part < kVectors; ++part) {
        totals[part] = join(totals[part], term(gaps(column, part * kLanes<float>), part));
      }
    }
    return totals;
  }

  // From gaps(column, first lane).
  template <class Gaps>
  [[gnu::always_inline]] Scores score(Gaps gaps) {
    scored_ += kFanOut;
    if constexpr (!kIsRooted) {
      return joined(gaps, [this](f32v gap, size_t) { return power_(gap); }, Power::join);
    } else {
      // Any other power could leave float32's range, unless the largest gap is divided out.
      Scores tops = joined(gaps, [](f32v gap, size_t) { return magnitude(gap); }, larger), factors;
      if (!passing(tops)) return tops;
      for (size_t part = 0; part < kVectors; ++part)
        factors[part] = 1 / larger(tops[part], splat(1e-30f));
      const Scores sums =
          joined(gaps, [&](f32v gap, size_t part) { return power_(gap * factors[part]); }, Plus{});
      for (size_t part = 0; part < kVectors; ++part)
        tops[part] *= AnyPower{1 / power_.p}(sums[part]);
      return tops;
    }
  }

  uint32_t passing(const Scores& scores) const {
    uint32_t lanes = 0;
    for (size_t part = 0; part < kVectors; ++part) {
      lanes |= sign_bits(scores[part] <= threshold_) << part * kLanes<float>;
    }
    return lanes;
  }

  uint32_t present(size_t level, size_t node) const {
    return (1u << smaller(kFanOut, levels_[level].children - node * kFanOut)) - 1;
  }

  std::span<const float> lines_of(size_t level, size_t node) const {
    const size_t size = tree_.columns * kFanOut;
    if (level == 0) return {tree_.keys + node * size, size};
    return {tree_.boxes + (levels_[level].first_node + node) * 2 * size, 2 * size};
  }

  void visit(size_t level, size_t node) {
    if (level == 0) return visit_leaf(node);
    const float* const lines = lines_of(level, node).data();
    const Scores scores = score([&](size_t column, size_t lane) {
      const float* const lows = lines + 2 * kFanOut * column + lane;
      const f32v key = splat(key_[column]);
      return key - smaller(larger(key, load(lows)), load(lows + kFanOut));
    });
    const uint32_t lanes = passing(scores) & present(level, node);
    // A child's number replaces the last bits of its score, so the least word names the nearest.
    std::array<i32v, kVectors> words;
    for (size_t part = 0; part < kVectors; ++part) {
      i32v numbers;
      for (size_t lane = 0; lane < kLanes<float>; ++lane)
        numbers[lane] = int32_t(part * kLanes<float> + lane);
      const i32v named = (i32v(scores[part]) & 0x7ffffff0) | numbers;
      words[part] = numbers < int32_t(std::bit_width(lanes)) ? named : splat(INT32_MAX);
    }
    const auto pop = [&] {
      i32v least = words[0];
      for (const i32v part : words) least = smaller(least, part);
      const int32_t word = reduce(least, smaller);
      for (i32v& part : words) part = part == word ? splat(INT32_MAX) : part;
      return word;
    };
    const auto is_near = [&](int32_t word) {
      return std::bit_cast<float>(word & ~15) <= threshold_;
    };
    const auto fetch = [&](int32_t word) {
      const size_t child = node * kFanOut + (word & 15);
      if (!is_near(word)) return;
      prefetch(lines_of(level - 1, child).data(), lines_of(level - 1, child).size_bytes());
      if (level == 1) __builtin_prefetch(&tree_.rows[child * kFanOut]);
    };
    int32_t word = pop();
    for (fetch(word); is_near(word);) {
      const int32_t next = pop();
      fetch(next);
      visit(level - 1, node * kFanOut + (std::exchange(word, next) & 15));
    }
  }

  void visit_leaf(size_t leaf) {
    const float* const lines = lines_of(0, leaf).data();
    const Scores scores = score([&](size_t column, size_t lane) {
      return load(lines + kFanOut * column + lane) - key_[column];
    });
    uint32_t lanes = passing(scores) & present(0, leaf);
    if (!lanes) return;
    if (candidates_.size() < count_ + kFanOut) candidates_.resize(2 * count_ + kFanOut);
    const auto each = std::bit_cast<std::array<float, kFanOut>>(scores);
    for (; lanes; lanes &= lanes - 1) {
      const size_t lane = std::countr_zero(lanes), place = leaf * kFanOut + lane;
      if (!nearest_.filter().passes_all() && !nearest_.filter().admits(tree_.rows[place])) continue;
      candidates_[count_++] = {each[lane], int32_t(place)};
      if (shrinks_) lowest_.insert(each[lane]);
    }
    threshold_ = smaller(widened(lowest_.kth()), threshold_);
  }

  const BoxTree& tree_;
  std::vector<BoxTree::Level> levels_;
  Power power_;
  double widest_;  // The norm of a row of ones.
  Nearest& nearest_;
  Lowest lowest_{1};
  const float* key_ = nullptr;
  float rounding_ = 0, threshold_ = 0;
  bool shrinks_ = false;
  int64_t scored_ = 0;
  size_t count_ = 0;
  std::vector<Candidate> candidates_;
  std::vector<int32_t> rows_;
};

}  // namespace nnsembed
