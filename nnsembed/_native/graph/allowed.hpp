// The vertices that a filter allows.
#pragma once

#include <bit>

#include "graph/inverted_file.hpp"
#include "id_set.hpp"
#include "spaces/nearest.hpp"

namespace nnsembed {

// In order, each once, and followed by the spare ids that a scorer reads.
inline std::vector<int32_t> allowed_vertices(std::span<const bool> allowed,
                                             std::span<const int32_t> vertex_of_row, size_t count) {
  require(allowed.size() == vertex_of_row.size(), "the shapes of its arrays disagree");
  std::vector<uint64_t> marks(count / 64 + 1);
  size_t total = 0;
  for (size_t first = 0; first < allowed.size(); first += 64) {
    uint64_t words[8] = {}, flags = 0;
    if (allowed.size() - first >= 64) {
      std::memcpy(words, &allowed[first], 64);
    } else {
      std::memcpy(words, &allowed[first], allowed.size() - first);
    }
    // The product gathers a bit of each byte in its top byte.
    constexpr uint64_t kLowBits = 0x7f7f7f7f7f7f7f7f, kGather = 0x0002040810204081;
    for (size_t at = 0; at < 8; ++at) {
      const uint64_t nonzero = (((words[at] & kLowBits) + kLowBits) | words[at]) & ~kLowBits;
      flags |= nonzero * kGather >> 56 << 8 * at;
    }
    for (; flags; flags &= flags - 1, ++total) {
      const size_t vertex = size_t(vertex_of_row[first + std::countr_zero(flags)]);
      require(vertex < count, "an id is out of bounds");
      marks[vertex / 64] |= uint64_t{1} << vertex % 64;
    }
  }
  std::vector<int32_t> vertices;
  vertices.reserve(total + IdSet::kSpare);
  for (size_t word = 0; word < marks.size(); ++word) {
    for (uint64_t rest = marks[word]; rest; rest &= rest - 1) {
      vertices.push_back(int32_t(64 * word + std::countr_zero(rest)));
    }
  }
  vertices.resize(vertices.size() + IdSet::kSpare);
  return vertices;
}

// Those in a query's nearest lists. Each list is sifted when it is first needed.
class AllowedNearby {
 public:
  // For each place among the file's members: its row, or ~row if that has copies.
  AllowedNearby(const InvertedFile& file, std::span<const int32_t> member_rows, Filter filter,
                double share)
      : file_(file),
        member_rows_(member_rows),
        filter_(filter),
        choose_(file),
        share_(share),
        spans_(file.lists(), {kNone, kNone}) {
    require(member_rows.size() == file.first_blocks.back() * Codebook::kBlockRows,
            "the shapes of its arrays disagree");
  }

  // They are followed by the spare ids that a scorer reads. Where the allowed points avoid a query,
  // its nearest ones lie further out, and it takes more lists.
  std::span<const int32_t> allowed_near(const uint8_t* code, double lists) {
    for (;; lists *= 4) {
      size_t members = 0;
      near_.clear();
      for (const int32_t list : choose_(code, lists)) {
        if (spans_[list].first == kNone) sift(list);
        near_.insert(near_.end(), sifted_.begin() + spans_[list].first,
                     sifted_.begin() + spans_[list].second);
        members += size_t(file_.sizes[list]);
      }
      const size_t count = near_.size();
      if (double(count) < kLeastDensity * share_ * double(members) && lists < double(file_.lists()))
        continue;
      near_.resize(count + IdSet::kSpare);
      return {near_.data(), count};
    }
  }

 private:
  static constexpr double kLeastDensity = 0.7;  // Of the allowed points, against their average.

  void sift(int32_t list) {
    const std::span<const int32_t> members = file_.members_of(list);
    const size_t first = sifted_.size();
    sifted_.resize(first + members.size());
    size_t end = first;
    const int32_t* rows = member_rows_.data() + (members.data() - file_.members);
    int32_t* __restrict const sifted = sifted_.data();
    for (const std::span<const bool> allowed = filter_.allowed; const int32_t vertex : members) {
      const int32_t row = *rows++;
      sifted[end] = vertex;
      end += uint32_t(row) < allowed.size() ? allowed[row] : filter_.admits(~row);
    }
    sifted_.resize(end);
    spans_[list] = {int32_t(first), int32_t(end)};
  }

  const InvertedFile& file_;
  std::span<const int32_t> member_rows_;
  Filter filter_;
  ListChooser choose_;
  double share_;
  std::vector<std::pair<int32_t, int32_t>> spans_;  // Of each list, in `sifted_`.
  std::vector<int32_t> sifted_, near_;
};

}  // namespace nnsembed
