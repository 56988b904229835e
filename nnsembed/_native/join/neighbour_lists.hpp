// Each vertex's best candidates from all the leaves that it lies in.
//
// A point's nearest leaf-mates in l_2 are scored in l_p, and offered to its list. A list holds the
// lowest of all its offers, with each vertex at its lowest score. So it does not depend on the
// order of the leaves, and threads may share the lists.
#pragma once

#include <atomic>
#include <thread>

#include "join/leaf_distances.hpp"
#include "join/rescorer.hpp"
#include "scored.hpp"

namespace nnsembed {

class NeighbourLists {
 public:
  // The rows of `words` are whole cache lines, and begin as Scored::kBlank. Each leaf offers a
  // point about `depth` of its mates.
  NeighbourLists(Matrix<double> words, std::span<uint8_t> locks, double p, size_t depth)
      : words_(words), locks_(locks), rescorer_(p), is_l2_(p == 2), depth_(depth) {}

  void fetch(int32_t vertex) const {
    prefetch(words_.at(vertex).data(), words_.columns * sizeof(double));
    __builtin_prefetch(&locks_[vertex]);
  }

  // Offers one of a leaf's `members` the others. Its list must have been fetched, which checks it.
  void offer(LeafDistances& leaf, Matrix<const float> points, std::span<const int32_t> members,
             size_t point) {
    const std::span<const uint16_t> squares = leaf.row(point);
    double* const list = words_[members[point]];
    uint8_t* const lock = &locks_[members[point]];
    while (__atomic_test_and_set(lock, __ATOMIC_ACQUIRE)) std::this_thread::yield();
    const float worst = Scored{list[words_.columns - 1]}.score(), unit = leaf.unit();
    if (is_l2_ && !leaf.is_outlier(point)) {
      const float room = worst / unit * (worst / unit) * (1 + 1e-5f);
      uint16_t limit = uint16_t(smaller(room + 1, float(kHighest)));
      if (count_up_to(squares, limit) >= depth_) limit = smaller(limit, enough(squares));
      for (const uint16_t place : places_up_to(squares, limit))
        insert(list, Scored::of(std::sqrt(float(squares[place])) * unit, members[place]));
    } else {
      const std::span<const uint16_t> places = places_up_to(squares, enough(squares));
      const auto scores = rescorer_.distances(points, point, places, kTypicalGap * unit);
      offers_.resize(larger(offers_.size(), places.size()));
      Scored* next = offers_.data();
      for (size_t at = 0; at < places.size(); ++at) {
        *next = Scored::of(scores[at], members[places[at]]);
        next += scores[at] <= worst;
      }
      for (const Scored entry : std::span(offers_.data(), next)) insert(list, entry);
    }
    __atomic_clear(lock, __ATOMIC_RELEASE);
  }

 private:
  static constexpr float kTypicalGap = 32;  // In the leaf's units.
  static constexpr uint16_t kHighest = LeafDistances::kNever - 1;
  static constexpr size_t kHalves = kLanes<uint16_t>, kWords = kLanes<double>;

  struct Mask {
    uint64_t bits;
    size_t first;
  };

  static size_t count_up_to(std::span<const uint16_t> squares, uint16_t limit) {
    u16v counts{};
    for (size_t at = 0; at < squares.size(); at += 2 * kHalves)
      counts -= u16v(load(&squares[at]) <= limit) + u16v(load(&squares[at + kHalves]) <= limit);
    return size_t(reduce(pair_products(counts, splat<uint16_t>(1))));
  }

  // Bisects for a limit that passes the depth, and not much more.
  uint16_t enough(std::span<const uint16_t> squares) const {
    uint32_t low = 0, high = kHighest;
    while (low < high) {
      const uint32_t middle = low + (high - low) / (low ? 2 : 4);
      const size_t count = count_up_to(squares, uint16_t(middle));
      count < depth_ ? low = middle + 1 : high = middle;
      if (count >= depth_ && 4 * count <= 5 * depth_) break;
    }
    return uint16_t(high);
  }

  std::span<const uint16_t> places_up_to(std::span<const uint16_t> squares, uint16_t limit) {
    places_.resize(larger(places_.size(), squares.size() + 3));
    masks_.resize(larger(masks_.size(), squares.size() / (2 * kHalves) + 1));
    Mask* mask = masks_.data();
    size_t count = 0;
    for (size_t at = 0; at < squares.size(); at += 2 * kHalves) {
      // The two vectors share their bytes, so that one mask speaks for both.
      const u16v first = u16v(load(&squares[at]) <= limit);
      const u16v second = u16v(load(&squares[at + kHalves]) <= limit);
      const uint64_t bits = sign_bits(i8v(first >> 8 | second << 8));
      *mask = {bits, at};
      mask += bits != 0, count += std::popcount(bits);
    }
    // Each round takes one bit of every mask that has any left, so few branches depend on them.
    uint16_t* next = places_.data();
    for (Mask* end = mask; next < places_.data() + count; end = mask) {
      mask = masks_.data();
      for (const Mask old : std::span(masks_.data(), end)) {
        const size_t bit = std::countr_zero(old.bits);
        *next++ = uint16_t(old.first + bit / 2 + bit % 2 * kHalves);
        *mask = {old.bits & (old.bits - 1), old.first};
        mask += mask->bits != 0;
      }
    }
    std::fill_n(next, 3, 0);
    return {places_.data(), next};
  }

  // The entries between the new place and the vertex's old one, if it has one, move down a place.
  void insert(double* list, Scored entry) const {
    f64v known = splat(Scored::kBlank);
    for (size_t at = 0; at < words_.columns; at += kWords) {
      const f64v words = load(list + at);
      const auto is_same = (u64v(words) & 0xffffffff) == uint32_t(entry.vertex());
      known = smaller(known, is_same ? words : splat(Scored::kBlank));
    }
    const double old = reduce(known, smaller);
    const f64v word = splat(smaller(entry.word, old));
    f64v before{};
    for (size_t at = 0; at < words_.columns; at += kWords) {
      const f64v words = load(list + at);
      const f64v moved = smaller(words, larger(shifted_in(before, words), word));
      store(list + at, words > old ? words : moved);
      before = words;
    }
  }

  Matrix<double> words_;
  std::span<uint8_t> locks_;
  Rescorer rescorer_;
  bool is_l2_;
  size_t depth_;
  std::vector<Mask> masks_;
  std::vector<uint16_t> places_;
  std::vector<Scored> offers_;
};

}  // namespace nnsembed
