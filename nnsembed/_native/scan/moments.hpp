// One query's lower bounds on Schatten-p distances between real symmetric matrices, from the second
// and fourth moments of each difference's spectrum. Each lane of a vector takes a point of its own,
// so that a small matrix is squared at the full speed of the processor.
//
// A block holds 16 points in float32. For each entry of the diagonal, and then for each above it,
// row by row, it has that entry of each point in turn.
#pragma once

#include "spaces/rough_power.hpp"
#include "views.hpp"

namespace nnsembed {

class MomentBounds {
 public:
  static constexpr size_t kRows = 16, kLargestSide = 32;

  // The query-independent parts, and room for one vector of differences.
  class Shared {
   public:
    Shared(Matrix<const uint8_t> codes, size_t side, double scale, double p)
        : codes_(codes),
          side_(side),
          stride_((side + kTile - 1) / kTile * kTile),
          scale_(scale),
          // Between 2 and 4, the Schatten-4 norm is itself a lower bound.
          root_(2 < p && p < 4 ? 0.25 : 1 / p),
          frobenius_floor_(float(std::pow(side, smaller(0.0, 1 / p - 0.5)))),
          nuclear_floor_(float(std::pow(side, 1 / p - 1))),
          difference_(stride_ * stride_ * kLanes<float>, 0.0f) {}

   private:
    friend MomentBounds;

    Matrix<const uint8_t> codes_;
    size_t side_, stride_;
    double scale_;
    RoughPower root_;
    float frobenius_floor_, nuclear_floor_;
    Aligned<float> difference_;  // The whole matrix, padded with zeros to whole tiles.
  };

  static size_t tile_blocks(size_t block_bytes) {
    return larger(size_t{1}, (128 << 10) / block_bytes);
  }

  // `slack` covers the rounding of the query, and of any point near it.
  MomentBounds(Shared& shared, const float* query, double slack)
      : shared_(&shared), query_(query), slack_(slack) {}

  float threshold_at(double radius) const {
    const double threshold = (radius * shared_->scale_ + slack_) * kRoughMargin;
    return threshold < 1e30 ? float(threshold) : std::numeric_limits<float>::infinity();
  }

  float tighten(double radius) {
    threshold_ = threshold_at(radius);
    return 1;
  }

  // As in CellBounds. Work is counted in lines of cells that would take as long.
  void sweep(size_t first, size_t end, int64_t& lines, auto visit) const {
    const size_t side = shared_->side_, entries = side * (side + 1) / 2;
    for (size_t block = first; block < end; ++block) {
      for (size_t lane = 0; lane < kRows; lane += kLanes<float>) {
        const float* const points = entries_of(block) + lane;
        const auto [on_diagonal, diagonal_norm] = diagonal(points);
        lines += int64_t(1 + side / kEntriesPerLine);
        if (!sign_bits((diagonal_norm <= threshold_) | (on_diagonal >= kLargestSquare))) continue;

        const f32v m2 = on_diagonal + 2 * off_diagonal(points);
        lines += int64_t((entries - side) / kEntriesPerLine);
        const i32v is_sound = (m2 > kLeastSquare) & (m2 < kLargestSquare);
        f32v bounds = larger(square_root(m2) * shared_->frobenius_floor_, diagonal_norm);
        if (!sign_bits((is_sound ? bounds : f32v{}) <= threshold_)) continue;

        const f32v m4 = fourth_moment(points);
        lines += int64_t(1 + entries * side / kProductsPerLine);
        // This is `bound_from_moments`.
        bounds = larger(bounds, square_root(m4 / m2) * shared_->root_(m2 * m2 / m4));
        bounds = is_sound ? bounds : f32v{};
        for (auto open = sign_bits(bounds <= threshold_); open; open &= open - 1) {
          const int at = std::countr_zero(unsigned(open));
          visit(block * kRows + lane + size_t(at), bounds[at], true);
        }
      }
    }
  }

  // Judged by the diagonals of a few points each, in a sample of the blocks.
  std::vector<uint32_t> nearest_blocks(size_t wanted, int64_t& lines) const {
    std::vector<std::pair<float, uint32_t>> judged;
    for (size_t block = 0; block < shared_->codes_.rows; block += kJudgedEvery) {
      const float squares = reduce(diagonal(entries_of(block)).first);
      if (squares < kLargestSquare) judged.emplace_back(squares, uint32_t(block));
    }
    lines += int64_t(judged.size() * shared_->side_);
    std::vector<uint32_t> blocks(smaller(wanted, judged.size()));
    std::ranges::partial_sort(judged, judged.begin() + ptrdiff_t(blocks.size()));
    for (size_t at = 0; at < blocks.size(); ++at) blocks[at] = judged[at].second;
    return blocks;
  }

 private:
  static constexpr size_t kTile = 3;  // Its sums and factors fit in sixteen registers.
  static constexpr size_t kJudgedEvery = 4;
  static constexpr size_t kEntriesPerLine = 5, kProductsPerLine = 6;
  // Outside this range the fourth moment would leave float32's, so such a point is measured.
  static constexpr float kLeastSquare = 1e-16f, kLargestSquare = 1e18f;

  const float* entries_of(size_t block) const {
    return reinterpret_cast<const float*>(shared_->codes_[block]);
  }

  f32v gap_at(const float* points, size_t at) const {
    return load(points + at * kRows) - query_[at];
  }

  // The diagonal's sum of squares, and a bound on its l_p norm, which the matrix's norm exceeds.
  std::pair<f32v, f32v> diagonal(const float* points) const {
    f32v squares{}, sum{}, largest{};
    for (size_t at = 0; at < shared_->side_; ++at) {
      const f32v gap = magnitude(gap_at(points, at));
      squares += gap * gap, sum += gap, largest = larger(largest, gap);
    }
    return {squares, larger(sum * shared_->nuclear_floor_, largest)};
  }

  f32v off_diagonal(const float* points) const {
    const size_t side = shared_->side_, end = side * (side + 1) / 2;
    f32v sums[4]{};
    size_t at = side;
    for (; at + 4 <= end; at += 4) {
#pragma GCC unroll 4
      for (size_t next = 0; next < 4; ++next)
        sums[next] += WholePower<2>{}(gap_at(points, at + next));
    }
    for (; at < end; ++at) sums[0] += WholePower<2>{}(gap_at(points, at));
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  // The squared Frobenius norm of the difference's square, from the tiles of its upper triangle.
  f32v fourth_moment(const float* points) const {
    const size_t side = shared_->side_, stride = shared_->stride_;
    float* const difference = shared_->difference_.data();
    const auto entry = [&](size_t i, size_t j) {
      return difference + (i * stride + j) * kLanes<float>;
    };
    for (size_t i = 0, at = side; i < side; ++i) {
      store(entry(i, i), gap_at(points, i));
      for (size_t j = i + 1; j < side; ++j, ++at) {
        const f32v gap = gap_at(points, at);
        store(entry(i, j), gap), store(entry(j, i), gap);
      }
    }
    f32v m4{};
    for (size_t i = 0; i < side; i += kTile) {
      for (size_t j = i; j < side; j += kTile) {
        f32v sums[kTile * kTile]{};
        for (size_t k = 0; k < side; ++k) {
#pragma GCC unroll 9
          for (size_t at = 0; at < kTile * kTile; ++at) {
            sums[at] += load(entry(k, i + at / kTile)) * load(entry(k, j + at % kTile));
          }
        }
        f32v squares{};
#pragma GCC unroll 9
        for (const f32v sum : sums) squares += sum * sum;
        m4 += i == j ? squares : 2 * squares;
      }
    }
    return m4;
  }

  Shared* shared_;
  const float* query_;
  double slack_;
  float threshold_ = 0;
};

}  // namespace nnsembed
