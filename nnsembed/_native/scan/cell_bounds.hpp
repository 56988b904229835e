// Summing one query's tables over the cells of some blocks.
//
// The blocks take a stage of 16 columns in turn, and those whose points are all too far drop out.
// No branch then depends on a sum, and the lines that the next blocks need are known in time to
// fetch.
#pragma once

#include "lowest.hpp"
#include "scan/tables.hpp"

namespace nnsembed {

struct CellBounds {
  static constexpr size_t kRows = kBlockRows;
  static constexpr size_t kParts = kLineBytes / kVectorBytes;

  // Vector 4 part + 2 half + parity holds every other point of that half of that part of a line.
  struct Sums {
    u16v vectors[4 * kParts];
  };

  // The queries of a pass share it.
  struct Scratch {
    std::vector<Sums> sums;
    std::vector<uint32_t> open, finished;  // Blocks, counted from the first of a sweep.
  };

  // Of two, the second sees only the blocks that the first leaves open, and picks the points.
  std::vector<Tables> tiers;
  Scratch* scratch;
  size_t lines_a_point;  // Measuring a point takes as long as reading this many.
  bool is_hasty;  // Whether the first stage is halved, as pays within a radius that few points are
                  // in.

  // A tile fits the second-level cache, unless its blocks would be too few to take turns.
  static size_t tile_blocks(size_t block_bytes) {
    return larger(size_t{16}, (256 << 10) / block_bytes);
  }

  float threshold_at(double radius) const { return tiers.back().threshold_at(radius); }

  float tighten(double radius) {
    float growth = 1;
    for (Tables& tables : tiers) growth = tables.tighten(radius);
    return growth;
  }

  // Calls visit(place, sum, is_whole) for each point that may lie within the radius, and adds to
  // `lines` those that it read. A sum that is not whole lacks some columns.
  void sweep(size_t first, size_t end, int64_t& lines, auto visit) const {
    size_t count = open_all(end - first), whole = 0;
    for (const Tables& tables : tiers) {
      const Sifting how{tables.grid().codes, first, tables.threshold(),
                        &tables == &tiers.back() ? lines_a_point : SIZE_MAX};
      std::tie(whole, count) = sift(tables, how, count, lines);
    }
    for (size_t place = 0; place < count; ++place) {
      const size_t block = scratch->open[place];
      for_each_passing(scratch->sums[block], tiers.back().threshold(), [&](size_t at, float sum) {
        visit((first + block) * kRows + at, sum, place < whole);
      });
    }
  }

  // Those whose centres have the lowest bounds, the lowest first.
  std::vector<uint32_t> nearest_blocks(size_t count, int64_t& lines) const {
    const Grid& grid = tiers.back().grid();
    sift(tiers.back(), {grid.centres, 0, UINT16_MAX, SIZE_MAX}, open_all(grid.centres.rows), lines);
    std::vector<std::pair<float, uint32_t>> best;
    Lowest lowest(count);
    for (size_t row = 0; row < grid.centres.rows; ++row) {
      for_each_passing(scratch->sums[row], uint16_t(smaller(lowest.kth(), 65535.0f)),
                       [&](size_t at, float sum) {
                         if (row * kRows + at >= grid.codes.rows || sum >= lowest.kth()) return;
                         lowest.insert(sum);
                         best.emplace_back(sum, row * kRows + at);
                       });
    }
    std::ranges::sort(best);
    std::vector<uint32_t> blocks(smaller(count, best.size()));
    for (size_t at = 0; at < blocks.size(); ++at) blocks[at] = best[at].second;
    return blocks;
  }

 private:
  using Step = Tables::Step;
  static constexpr size_t kColumns = Tables::kColumns, kSteps = Tables::kSteps;
  static constexpr size_t kLead = 2;  // How many blocks ahead lines are fetched.

  struct Sifting {
    Matrix<const uint8_t> codes;
    size_t first;
    uint16_t threshold;
    size_t lines_a_point;
  };

  size_t open_all(size_t count) const {
    scratch->sums.resize(larger(scratch->sums.size(), count));
    scratch->open.resize(count + kLead);
    scratch->finished.resize(count + 1);
    std::iota(scratch->open.begin(), scratch->open.end() - kLead, 0);
    return count;
  }

  // Leaves in `open` those of its first `count` blocks that stay so. Returns how many of them had
  // every stage, which come first, and how many there are.
  std::pair<size_t, size_t> sift(const Tables& tables, Sifting how, size_t count,
                                 int64_t& lines) const {
    const auto sum = [](auto a, auto b) { return saturated_sum(a, b); };
    return tables.is_sum() ? sift(tables.steps(), sum, how, count, lines)
                           : sift(tables.steps(), larger, how, count, lines);
  }

  [[gnu::noinline]] std::pair<size_t, size_t> sift(std::span<const Step> steps, auto join,
                                                   Sifting how, size_t count,
                                                   int64_t& lines) const {
    size_t at = 0, done = 0;
    for (; is_hasty && at < kSteps && count; ++at)
      count = stage<1>(steps, at, join, how, count, done, lines);
    for (; at < steps.size() && count; at += kSteps) {
      count = stage<kSteps>(steps, at, join, how, count, done, lines);
    }
    std::copy_n(scratch->finished.data(), done, scratch->open.data() + count);
    return {count, count + done};
  }

  // Returns how many blocks stay open, and adds to those that are `done`.
  template <size_t Steps>
  [[gnu::always_inline]] size_t stage(std::span<const Step> steps, size_t at, auto join,
                                      Sifting how, size_t count, size_t& done,
                                      int64_t& lines) const {
    const Matrix<const uint8_t> codes{how.codes[how.first], 0, how.codes.columns};
    uint32_t *const open = scratch->open.data(), *const finished = scratch->finished.data();
    Sums* const all_sums = scratch->sums.data();
    // A block tends to need as many lines again as it has had, so its last few points are measured.
    const size_t had = at + Steps < steps.size() ? (at + Steps) * kColumns : 0;
    const int few = int(smaller(size_t{4}, had / how.lines_a_point));
    const u16v threshold = splat(how.threshold), carried = splat<uint16_t>(at ? 0xffff : 0);
    lines += int64_t(count * Steps * kColumns);
    std::fill_n(open + count, kLead, open[count - 1]);
    size_t kept = 0, ended = done;
    for (size_t place = 0; place < count; ++place) {
      const uint32_t block = open[place];
      const u16v least = add<Steps>(&steps[at], join, codes[block], codes[open[place + kLead]],
                                    carried, all_sums[block]);
      const int passing = std::popcount(lane_bits(least <= threshold));
      open[kept] = finished[ended] = block;
      kept += passing > few;
      ended += (passing > 0) & (passing <= few);
    }
    done = ended;
    return kept;
  }

  // One stage of one block. Returns the least of its sums in each lane.
  template <size_t Steps>
  [[gnu::always_inline]] static u16v add(const Step* steps, auto join, const uint8_t* block,
                                         const uint8_t* later_block, u16v carried, Sums& sums) {
    u8v bytes[Steps][2 * kParts];
#pragma GCC unroll 16
    for (size_t at = 0; at < Steps * kColumns; ++at) {
      const size_t step = at / kColumns, column = at % kColumns,
                   offset = steps[step].offsets[column];
      const u8v table = load_table(steps[step].entries[column]);
      __builtin_prefetch(later_block + offset);
#pragma GCC unroll 8
      for (size_t half = 0; half < 2 * kParts; ++half) {
        const u8v cells = load(block + offset + half / 2 * kVectorBytes);
        const u8v terms = look_up(table, (half % 2 ? u8v(u16v(cells) >> 4) : cells) & 15);
        bytes[step][half] = column ? join(bytes[step][half], terms) : terms;
      }
    }
    u16v least = splat<uint16_t>(0xffff);
#pragma GCC unroll 16
    for (size_t vector = 0; vector < 4 * kParts; ++vector) {
      u16v sum = sums.vectors[vector] & carried;
#pragma GCC unroll 2
      for (size_t step = 0; step < Steps; ++step) {
        const uint32_t weights = vector % 2 ? steps[step].odd_weights : steps[step].even_weights;
        sum = join(sum, pair_products(bytes[step][vector / 2], u8v(splat(weights))));
      }
      least = smaller(least, sums.vectors[vector] = sum);
    }
    return least;
  }

  // Even lanes in the lower 16 bits, and odd ones in the upper.
  static uint32_t lane_bits(Vector<int16_t> passed) {
    return sign_bits(i32v(u32v(passed) << 16)) | sign_bits(i32v(passed)) << 16;
  }

  static void for_each_passing(const Sums& sums, uint16_t threshold, auto visit) {
    for (size_t vector = 0; vector < 4 * kParts; ++vector) {
      const size_t first = vector / 4 * kVectorBytes + vector / 2 % 2 * kLineBytes + vector % 2;
      for (uint32_t bits = lane_bits(sums.vectors[vector] <= threshold); bits; bits &= bits - 1) {
        const size_t bit = std::countr_zero(bits), lane = bit % 16 * 2 + bit / 16;
        visit(first + 2 * lane, sums.vectors[vector][lane]);
      }
    }
  }
};

}  // namespace nnsembed
