// Scanning product codes of four bits for each few columns.
//
// A block holds 64 points. For each two subspaces it has one cache line, in which byte i holds
// both cells of point i. A query's tables then estimate a whole line with two byte shuffles.
#pragma once

#include <bit>
#include <numeric>

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

struct Codebook {
  static constexpr size_t kCells = 16, kBlockRows = kLineBytes;
  static constexpr size_t kRun = 8;  // Subspaces that are summed in bytes, before they are widened.

  Matrix<const int32_t> columns;  // Of each subspace.
  const float* centres;           // For each of those columns, of each cell.

  size_t subspaces() const { return columns.rows; }
  size_t block_bytes() const { return subspaces() / 2 * kLineBytes; }
};

// One query's estimates for a block.
struct BlockSums {
  static constexpr size_t kHalf = Codebook::kBlockRows / 2;
  alignas(kLineBytes) uint16_t sums[2 * kHalf];  // Of the even points, then of the odd.

  uint16_t operator[](size_t point) const { return sums[point % 2 * kHalf + point / 2]; }

  // A bit for each point.
  uint64_t below(uint16_t bar) const {
    uint64_t bits = 0;
    for (size_t at = 0; at < kHalf; at += kLanes<uint16_t>) {
      const u16v even = u16v(load(sums + at) < bar), odd = u16v(load(sums + kHalf + at) < bar);
      bits |= sign_bits(i8v(even >> 8 | odd << 8)) << 2 * at;
    }
    return bits;
  }
};

// The queries share the work of splitting each line. Meanwhile the block `ahead` is fetched.
template <size_t Queries>
[[gnu::always_inline]] inline void estimate(const uint8_t* block, const uint8_t* ahead,
                                            size_t bytes, const uint8_t* const (&tables)[Queries],
                                            BlockSums (&results)[Queries]) {
  constexpr size_t lines = Codebook::kRun / 2, cells = Codebook::kCells;
  for (size_t part = 0; part < kLineBytes; part += kVectorBytes) {
    u16v mixed[Queries] = {}, odd[Queries] = {};
    for (size_t first = 0; first < bytes / 2; first += lines * 2 * cells) {
      u8v runs[Queries] = {};
#pragma GCC unroll 4
      for (size_t line = 0; line < lines; ++line) {
        const size_t at = first + line * 2 * cells;
        __builtin_prefetch(ahead + 2 * at);
        const u8v pairs = load(block + part + 2 * at);
        const u8v low = pairs & 15, high = u8v(u16v(pairs) >> 4) & 15;
#pragma GCC unroll 4
        for (size_t query = 0; query < Queries; ++query) {
          const u8v both = saturated_sum(look_up(load_table(tables[query] + at), low),
                                         look_up(load_table(tables[query] + at + cells), high));
          runs[query] = line ? saturated_sum(runs[query], both) : both;
        }
      }
#pragma GCC unroll 4
      for (size_t query = 0; query < Queries; ++query) {
        mixed[query] += u16v(runs[query]), odd[query] += u16v(runs[query]) >> 8;
      }
    }
#pragma GCC unroll 4
    for (size_t query = 0; query < Queries; ++query) {
      store(results[query].sums + part / 2, mixed[query] - (odd[query] << 8));
      store(results[query].sums + BlockSums::kHalf + part / 2, odd[query]);
    }
  }
}

// One query's lowest estimates so far. They stay unsorted, and a histogram of them sets the bar.
class Reservoir {
 public:
  struct Entry {
    int32_t vertex;
    uint32_t bucket;
  };

  static size_t room_for(size_t wanted) { return 5 * wanted + 2 * Codebook::kBlockRows; }

  // The buckets span the estimates up to a random point's.
  Reservoir(size_t wanted, size_t subspaces, Entry* entries)
      : wanted_(wanted),
        shift_(std::bit_width(subspaces / Codebook::kRun - 1)),
        entries_(entries) {}

  // Of the `members`, only those that `present` has a bit for.
  [[gnu::always_inline]] void offer(const BlockSums& sums, const int32_t* members,
                                    uint64_t present) {
    uint64_t chosen = present & sums.below(bar_);
    if (!chosen) return;
    Entry* next = entries_ + size_;
    size_t inside = inside_ + std::popcount(chosen), top = top_;
    for (const int shift = shift_; chosen; chosen &= chosen - 1) {
      const size_t point = std::countr_zero(chosen);
      const uint32_t bucket = smaller(uint32_t(sums[point] >> shift), kBuckets - 1);
      *next++ = {members[point], bucket};
      ++counts_[bucket];
    }
    while (inside >= wanted_) inside -= counts_[--top];
    size_ = size_t(next - entries_), inside_ = inside, top_ = top;
    if (top < kBuckets) bar_ = uint16_t(top << shift_);
    if (size_ + Codebook::kBlockRows >= room_for(wanted_)) thin_out();
  }

  // Writes the best first, and pads them.
  void write_ranked(std::span<int32_t> vertices) {
    thin_out();
    uint32_t places[kBuckets + 1] = {};
    for (const Entry entry : std::span(entries_, size_)) ++places[entry.bucket + 1];
    std::partial_sum(places, places + smaller(top_ + 1, size_t{kBuckets}), places);
    std::ranges::fill(vertices, kNone);
    for (const Entry entry : std::span(entries_, size_)) {
      if (const size_t place = places[entry.bucket]++; place < wanted_)
        vertices[place] = entry.vertex;
    }
  }

  // Writes them in no order, and pads them.
  void write(std::span<int32_t> vertices) {
    thin_out();
    for (size_t at = 0; at < wanted_; ++at) vertices[at] = at < size_ ? entries_[at].vertex : kNone;
  }

 private:
  static constexpr uint32_t kBuckets = 256;

  // Keeps those below the top bucket, and the first few of those in it.
  void thin_out() {
    Entry* kept = entries_;
    int64_t spare = int64_t(wanted_ - inside_);
    for (const size_t top = top_; const Entry entry : std::span(entries_, size_)) {
      spare -= entry.bucket == top;
      *kept = entry;
      kept += entry.bucket < top + (spare >= 0);
    }
    size_ = size_t(kept - entries_);
  }

  size_t wanted_, size_ = 0;
  size_t top_ = kBuckets, inside_ = 0;  // Fewer than are wanted lie inside, below the top bucket.
  int shift_;
  uint16_t bar_ = UINT16_MAX;
  Entry* entries_;
  uint32_t counts_[kBuckets] = {};
};

struct Visit {
  int32_t list, query;
};

// A counting sort, which keeps the order of the queries.
inline void sort_by_list(std::vector<Visit>& visits, size_t lists) {
  std::vector<uint32_t> places(lists + 1);
  for (const Visit visit : visits) ++places[visit.list + 1];
  std::partial_sum(places.begin(), places.end(), places.begin());
  std::vector<Visit> sorted(visits.size());
  for (const Visit visit : visits) sorted[places[visit.list]++] = visit;
  visits = std::move(sorted);
}

}  // namespace nnsembed
