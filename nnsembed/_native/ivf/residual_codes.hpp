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

// A query's tables for one list: from its residual to each cell, the sum of a power of the gaps.
class ResidualTables {
 public:
  ResidualTables(const Codebook& book, float power)
      : book_(book),
        power_(power),
        residual_(padded<float>(book.subspaces() * book.columns.columns)),
        sums_(book.subspaces() * Codebook::kCells) {}

  // Gaps are divided by `unit`. The query and the anchor are in the order of the subspaces.
  [[gnu::noinline]] void measure(const float* query, const float* anchor, float spread,
                                 float unit) {
    float* __restrict const residual = residual_.data();
    const float factor = 1 / unit;
    for (size_t at = 0, count = book_.subspaces() * book_.columns.columns; at < count; ++at) {
      residual[at] = (query[at] - anchor[at]) * factor;
    }
    const float scale = spread * factor;
    if (power_ == 1) return sum(scale, [](f32v gaps) { return magnitude(gaps); });
    if (power_ == 2) return sum(scale, [](f32v gaps) { return gaps * gaps; });
    if (power_ == 3) return sum(scale, [](f32v gaps) { return gaps * gaps * magnitude(gaps); });
    // A float's bits are nearly its logarithm. The bounds keep the power a positive float.
    sum(scale, [half = power_ / 2](f32v gaps) {
      const f32v squares = smaller(gaps * gaps + 1e-6f, splat(1e6f));
      return f32v(convert<i32v>(convert<f32v>(i32v(squares)) * half + (1 - half) * 0x3f800000));
    });
  }

  float mean() const {
    f32v total{};
    for (size_t at = 0; at < sums_.size(); at += kLanes<float>) total += load(&sums_[at]);
    return reduce(total) / float(sums_.size());
  }

  [[gnu::noinline]] void write(float factor, uint8_t* __restrict tables) const {
    const float* const sums = sums_.data();
    const auto entries = [=](size_t at) {
      return convert<i32v>(smaller(load(sums + at) * factor + 0.5f, splat(255.0f)));
    };
    constexpr size_t lanes = kLanes<float>;
    for (size_t at = 0, count = sums_.size(); at < count; at += kVectorBytes) {
      store(tables + at, to_bytes(entries(at), entries(at + lanes), entries(at + 2 * lanes),
                                  entries(at + 3 * lanes)));
    }
  }

 private:
  void sum(float scale, auto term) {
    const size_t span = book_.columns.columns;
    if (span == 2) return sum<2>(scale, term);
    if (span == 3) return sum<3>(scale, term);
    span == 4 ? sum<4>(scale, term) : sum<0>(scale, term);
  }

  template <size_t Span>
  void sum(float scale, auto term) {
    constexpr size_t cells = Codebook::kCells, parts = cells / kLanes<float>;
    const float* __restrict centres = book_.centres, * __restrict residual = residual_.data();
    float* __restrict out = sums_.data();
    const size_t span = Span ? Span : book_.columns.columns;
    for (const float* const end = out + sums_.size(); out < end; out += cells) {
      f32v sums[parts] = {};
#pragma GCC unroll 4
      for (size_t at = 0; at < span; ++at, ++residual, centres += cells) {
#pragma GCC unroll 4
        for (size_t part = 0; part < parts; ++part) {
          sums[part] += term(load(centres + part * kLanes<float>) * scale - *residual);
        }
      }
#pragma GCC unroll 4
      for (size_t part = 0; part < parts; ++part) store(out + part * kLanes<float>, sums[part]);
    }
  }

  const Codebook& book_;
  float power_;
  Aligned<float> residual_, sums_;
};

}  // namespace nnsembed
