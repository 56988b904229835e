// Product codes of each point's residual from its list's mean, in units of that list's spread.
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

  void write(uint8_t* block) const {
    for (size_t subspace = 0; subspace < book_.subspaces(); subspace += 2, block += kRows) {
      uint8_t low[kRows], high[kRows];
      nearest_cells(subspace, low), nearest_cells(subspace + 1, high);
      for (size_t at = 0; at < kRows; ++at) block[at] = uint8_t(low[at] | high[at] << 4);
    }
  }

 private:
  const Codebook& book_;
  Aligned<float> values_;
};

class ListEncoder {
 public:
  ListEncoder(const Codebook& book, Standardiser& standardiser, const Points& points)
      : book_(book), standardiser_(standardiser), points_(points), block_(book) {}

  // Writes the list's mean, in the order of the subspaces, and its blocks. Returns its spread.
  float encode(std::span<const int32_t> rows, float* anchor, uint8_t* blocks) {
    const size_t stride = standardiser_.stride();
    values_.resize(larger(values_.size(), rows.size() * stride));
    const Matrix<float> values{values_.data(), rows.size(), stride};
    points_.for_each(
        rows, [&](size_t place, int32_t row) { standardiser_.read(points_, row, values[place]); });
    const float spread = centre(values);
    permute(book_, mean_.data(), anchor);
    for (size_t place = 0; place < rows.size(); ++place) {
      for (size_t at = 0; at < stride; at += kLanes<float>) {
        store(values[place] + at, load(values[place] + at) * (1 / spread));
      }
      // The spare places of the last block repeat its last point, so the bytes are reproducible.
      const bool is_last = place + 1 == rows.size();
      const size_t own = place % BlockEncoder::kRows, end = is_last ? BlockEncoder::kRows : own + 1;
      for (size_t point = own; point < end; ++point) block_.set(point, values[place]);
      if (end == BlockEncoder::kRows)
        block_.write(blocks + place / BlockEncoder::kRows * book_.block_bytes());
    }
    return spread;
  }

 private:
  static constexpr float kLeastSpread = 1e-9f;

  // Subtracts the mean, and returns the root mean square of what is left.
  float centre(Matrix<float> values) {
    mean_.assign(values.columns, 0);
    if (values.rows == 0) return 1;
    float* const mean = mean_.data();
    for (size_t place = 0; place < values.rows; ++place) {
      for (size_t at = 0; at < values.columns; at += kLanes<float>) {
        store(mean + at, load(mean + at) + (load(values[place] + at) - load(values[0] + at)));
      }
    }
    for (size_t at = 0; at < values.columns; ++at)
      mean[at] = values[0][at] + mean[at] / float(values.rows);
    double total = 0;
    for (size_t place = 0; place < values.rows; ++place) {
      f32v squares{};
      for (size_t at = 0; at < values.columns; at += kLanes<float>) {
        const f32v residual = load(values[place] + at) - load(mean + at);
        store(values[place] + at, residual);
        squares += residual * residual;
      }
      total += reduce(squares);
    }
    return larger(float(std::sqrt(total / double(values.rows * standardiser_.width()))),
                  kLeastSpread);
  }

  const Codebook& book_;
  Standardiser& standardiser_;
  const Points& points_;
  BlockEncoder block_;
  Aligned<float> values_, mean_;
};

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
