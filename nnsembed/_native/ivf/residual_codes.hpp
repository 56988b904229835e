// Product codes of each point's residual from its list's anchor, in units of that list's spread.
//
// One codebook then suits lists of any place and size. The price is a table for each query and
// list.
#pragma once

#include "ivf/router.hpp"

namespace nnsembed {

// Puts a standardised row in the order of the subspaces. A column of -1 is padding.
inline void permute(const Codebook& book, const float* __restrict row, float* __restrict values,
                    size_t step = 1) {
  const int32_t* const columns = book.columns.data;
  for (size_t at = 0, count = book.subspaces() * book.columns.columns; at < count; ++at) {
    values[at * step] = columns[at] < 0 ? 0 : row[columns[at]];
  }
}

// Encodes 64 points at once. They lie across the lanes, so no minimum is taken across a vector.
class BlockEncoder {
 public:
  static constexpr size_t kRows = Codebook::kBlockRows;

  explicit BlockEncoder(const Codebook& book)
      : book_(book), values_(book.subspaces() * book.columns.columns * kRows) {}

  void set(size_t point, const float* row) { permute(book_, row, &values_[point], kRows); }

  // Writes the nearest cell of each of the 64 points.
  [[gnu::noinline]] void nearest_cells(size_t subspace, uint8_t* cells) const {
    constexpr size_t kParts = 4;
    const size_t span = book_.columns.columns;
    const float* const centres = book_.centres + subspace * span * Codebook::kCells;
    for (size_t first = 0; first < kRows; first += kParts * kLanes<float>) {
      const float* const values = &values_[subspace * span * kRows + first];
      i32v best[kParts];
      for (i32v& each : best) each = splat(INT32_MAX);
      for (int32_t cell = 0; cell < int32_t(Codebook::kCells); ++cell) {
        f32v squares[kParts] = {};
        for (size_t at = 0; at < span; ++at) {
#pragma GCC unroll 4
          for (size_t part = 0; part < kParts; ++part) {
            const f32v gaps = load(values + at * kRows + part * kLanes<float>) -
                              centres[at * Codebook::kCells + cell];
            squares[part] += gaps * gaps;
          }
        }
        // The last four bits of each distance give way to its cell.
#pragma GCC unroll 4
        for (size_t part = 0; part < kParts; ++part)
          best[part] = smaller(best[part], (i32v(squares[part]) & ~15) | cell);
      }
      int32_t nearest[kParts * kLanes<float>];
      std::memcpy(nearest, best, sizeof best);
      for (size_t at = 0; at < std::size(nearest); ++at)
        cells[first + at] = uint8_t(nearest[at] & 15);
    }
  }

  // Takes the row's residual from an anchor, which is in the order of the subspaces.
  void set_residual(size_t point, const float* __restrict row, const float* __restrict anchor,
                    float spread) {
    const int32_t* const columns = book_.columns.data;
    float* __restrict const values = &values_[point];
    const float factor = 1 / spread;
    for (size_t at = 0, count = values_.size() / kRows; at < count; ++at) {
      values[at * kRows] = columns[at] < 0 ? 0 : (row[columns[at]] - anchor[at]) * factor;
    }
  }

  // Gives each of the 64 points one word for each run of eight subspaces, the first cell lowest.
  void write_run(size_t run, uint32_t* __restrict words) const {
    std::fill_n(words, kRows, 0);
    for (size_t place = 0; place < Codebook::kRun; ++place) {
      uint8_t cells[kRows];
      nearest_cells(run * Codebook::kRun + place, cells);
      for (size_t at = 0; at < kRows; ++at) words[at] |= uint32_t{cells[at]} << 4 * place;
    }
  }

 private:
  const Codebook& book_;
  Aligned<float> values_;
};

// Turns a block that holds one point's words after another into the lines that a scan reads.
inline void interleave(std::span<uint8_t> block, std::vector<uint32_t>& words) {
  constexpr size_t rows = Codebook::kBlockRows;
  words.resize(block.size() / sizeof(uint32_t));
  std::memcpy(words.data(), block.data(), block.size());
  uint8_t* __restrict line = block.data();
  for (size_t run = 0, runs = words.size() / rows; run < runs; ++run) {
    uint32_t own[rows];
    for (size_t at = 0; at < rows; ++at) own[at] = words[at * runs + run];
    for (int shift = 0; shift < 32; shift += 8, line += rows) {
      for (size_t at = 0; at < rows; ++at) line[at] = uint8_t(own[at] >> shift);
    }
  }
}

// Tables for one list: from a query's residual to each cell, the sum of a power of the gaps.
// A few queries share each load of the codebook, which is too large to stay in the nearest cache.
class ResidualTables {
 public:
  static constexpr size_t kMostQueries = 4;

  ResidualTables(const Codebook& book, float power)
      : book_(book),
        power_(power),
        width_(book.subspaces() * book.columns.columns),
        residuals_(kMostQueries * padded<float>(width_)) {}

  // Gaps are divided by `unit`. The query and the anchor are in the order of the subspaces.
  void aim(size_t place, const float* __restrict query, const float* __restrict anchor,
           float spread, float unit) {
    float* __restrict const residual = &residuals_[place * padded<float>(width_)];
    const float factor = 1 / unit;
    for (size_t at = 0, count = width_; at < count; ++at)
      residual[at] = (query[at] - anchor[at]) * factor;
    scales_[place] = spread * factor;
  }

  // The mean entry of one query's tables, before they are scaled to bytes.
  [[gnu::noinline]] float mean(size_t place) {
    f32v total{};
    sum<1>(place, [&](size_t, size_t, const f32v(&sums)[4]) {
      total += sums[0] + sums[1] + sums[2] + sums[3];
    });
    return reduce(total) / float(book_.subspaces() * Codebook::kCells);
  }

  // Writes the tables of the first few queries end to end, each times its factor.
  template <size_t Queries>
  [[gnu::noinline]] void write(const float (&factors)[Queries], uint8_t* __restrict tables) {
    const size_t bytes = book_.subspaces() * Codebook::kCells;
    sum<Queries>(0, [&](size_t query, size_t at, const f32v(&sums)[4]) {
      const auto entries = [&](size_t part) {
        return convert<i32v>(smaller(sums[part] * factors[query] + 0.5f, splat(255.0f)));
      };
      store(tables + query * bytes + at, to_bytes(entries(0), entries(1), entries(2), entries(3)));
    });
  }

 private:
  template <size_t Queries>
  [[gnu::always_inline]] void sum(size_t first, auto take) {
    if (power_ == 1) return sum<Queries>(first, take, [](f32v gaps) { return magnitude(gaps); });
    if (power_ == 2) return sum<Queries>(first, take, [](f32v gaps) { return gaps * gaps; });
    if (power_ == 3)
      return sum<Queries>(first, take, [](f32v gaps) { return gaps * gaps * magnitude(gaps); });
    // A float's bits are nearly its logarithm. The bounds keep the power a positive float.
    sum<Queries>(first, take, [half = power_ / 2](f32v gaps) {
      const f32v squares = smaller(gaps * gaps + 1e-6f, splat(1e6f));
      return f32v(convert<i32v>(convert<f32v>(i32v(squares)) * half + (1 - half) * 0x3f800000));
    });
  }

  // Hands over four vectors of entries at a time, which fill one vector of bytes.
  template <size_t Queries>
  [[gnu::always_inline]] void sum(size_t first, auto take, auto term) {
    constexpr size_t cells = Codebook::kCells, lanes = kLanes<float>;
    const size_t span = book_.columns.columns, stride = padded<float>(width_);
    const float* __restrict residuals = &residuals_[first * stride];
    const float* __restrict centres = book_.centres;
    for (size_t entry = 0, end = book_.subspaces() * cells; entry < end; entry += 4 * lanes) {
      f32v sums[Queries][4] = {};
      for (size_t at = 0; at < span; ++at) {
#pragma GCC unroll 4
        for (size_t part = 0; part < 4; ++part) {
          const size_t column = part * lanes / cells * span + at;
          const f32v some = load(centres + column * cells + part * lanes % cells);
#pragma GCC unroll 4
          for (size_t query = 0; query < Queries; ++query) {
            sums[query][part] +=
                term(some * scales_[first + query] - residuals[query * stride + column]);
          }
        }
      }
      centres += 4 * lanes * span, residuals += 4 * lanes / cells * span;
#pragma GCC unroll 4
      for (size_t query = 0; query < Queries; ++query) take(query, entry, sums[query]);
    }
  }

  const Codebook& book_;
  float power_;
  size_t width_;
  Aligned<float> residuals_;
  float scales_[kMostQueries] = {};
};

}  // namespace nnsembed
