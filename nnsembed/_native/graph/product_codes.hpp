// Product quantisation of the graph's 4-bit codes: four bits for each few columns.
//
// A block holds 64 points. For each two subspaces it has one cache line, in which byte i holds
// both cells of point i. A query's tables then estimate a whole line with two byte shuffles.
#pragma once

#include "graph/centres.hpp"

namespace nnsembed {

struct Codebook {
  static constexpr size_t kCells = 16, kBlockRows = kLineBytes;
  static constexpr size_t kRun = 8;  // Subspaces that are summed in bytes, before they are widened.

  Matrix<const int32_t> columns;  // Of each subspace, among those of an unpacked code.
  const float* centres;           // For each of those columns, of each cell.

  size_t subspaces() const { return columns.rows; }
  size_t block_bytes() const { return subspaces() / 2 * kLineBytes; }
};

// From one code to every cell, the sum of a power of the gaps.
class CellDistances {
 public:
  CellDistances(const Codebook& book, size_t code_bytes, float power = 2)
      : book_(book), power_(power), values_(2 * code_bytes), sums_(book.subspaces() * kCells) {}

  void measure(const uint8_t* code) {
    unpack({code, values_.size() / 2}, values_.data());
    if (power_ == 2) return sum([](f32v gaps) { return gaps * gaps; });
    // A float's bits are nearly its logarithm.
    sum([half = power_ / 2](f32v gaps) {
      const f32v logarithms = convert<f32v>(i32v(gaps * gaps + kBlur));
      return f32v(convert<i32v>(logarithms * half + (1 - half) * 0x3f800000));
    });
  }

  uint8_t nearest_cell(size_t subspace) const {
    // The last four bits of each distance give way to its cell.
    i32v best = splat(INT32_MAX);
    for (int32_t cell = 0; cell < int32_t(kCells); cell += kLanes<float>) {
      const i32v bits = i32v(load(&sums_[subspace * kCells + cell]));
      best = smaller(best, (bits & ~15) | (lane_numbers() + cell));
    }
    return uint8_t(reduce(best, smaller) & 15);
  }

  // In bytes, above each subspace's nearest cell. Only far points then saturate a run's sum.
  void tabulate(uint8_t* __restrict tables) {
    f32v total{};
    for (size_t first = 0; first < sums_.size(); first += kCells) {
      f32v least = load(&sums_[first]);
      for (size_t cell = kLanes<float>; cell < kCells; cell += kLanes<float>) {
        least = smaller(least, load(&sums_[first + cell]));
      }
      const float floor = reduce(least, smaller);
      for (size_t at = first; at < first + kCells; at += kLanes<float>) {
        store(&sums_[at], load(&sums_[at]) - floor);
        total += load(&sums_[at]);
      }
    }
    const float factor = kMeanEntry * float(sums_.size()) / (reduce(total) + 1);
    for (size_t at = 0; at < sums_.size(); at += kLanes<float>) {
      const f32v entries = smaller(load(&sums_[at]) * factor + 0.5f, splat(255.0f));
      const auto bytes = convert<Vector<uint8_t, kLanes<float>>>(convert<i32v>(entries));
      std::memcpy(tables + at, &bytes, sizeof bytes);
    }
  }

 private:
  static constexpr size_t kCells = Codebook::kCells;
  static constexpr float kMeanEntry = 30;
  static constexpr float kBlur = 0.25;  // A cell's points lie around its centre, and not on it.

  void sum(auto term) {
    const int32_t* columns = book_.columns.data;
    const float *centres = book_.centres, *const values = values_.data();
    for (size_t first = 0, span = book_.columns.columns; first < sums_.size(); first += kCells) {
      f32v sums[kCells / kLanes<float>] = {};
#pragma GCC unroll 2
      for (size_t at = 0; at < span; ++at, ++columns, centres += kCells) {
        for (size_t part = 0; part < std::size(sums); ++part) {
          sums[part] += term(load(centres + part * kLanes<float>) - values[*columns]);
        }
      }
      std::memcpy(&sums_[first], sums, sizeof sums);
    }
  }

  const Codebook& book_;
  float power_;
  Aligned<float> values_, sums_;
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

}  // namespace nnsembed
