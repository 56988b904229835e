// One query's tables, which turn cells into lower bounds on its distances.
//
// A point's gap in a column is at least the query's gap to its cell. A table of 16 bytes holds
// those gaps' powers, rounded down, so one byte shuffle looks up a whole vector of points, for any
// p.
#pragma once

#include <memory>
#include <numeric>

#include "scan/cells.hpp"
#include "spaces/rough_power.hpp"

namespace nnsembed {

// ||(coordinates of x - coordinates of y) * scales||_p <= stretch * distance(x, y).
struct Grid {
  Matrix<const double> edges;  // A row of 17 for each column, from -inf to inf.
  Matrix<const float> shares;  // Of the points, in each cell.
  std::span<const double> scales;
  double stretch;
  Matrix<const uint8_t> codes;    // A row for each block.
  Matrix<const uint8_t> centres;  // The codes of the blocks' centres, if there are any.
};

class Tables {
 public:
  static constexpr size_t kColumns = 8;  // Are joined in bytes, before the sums are widened.
  static constexpr size_t kSteps = 2;    // To a stage, after which the sums are looked at.

  // Its bytes count in units of `weight`, so that they neither saturate nor round to nothing.
  struct Step {
    uint8_t entries[kColumns][kCells];
    uint32_t offsets[kColumns];
    uint32_t even_weights, odd_weights;  // The weight in every other byte.
  };

  Tables(const Grid& grid, RoughPower power, const double* query, double slack)
      : grid_(grid), power_(power), query_(query), slack_(slack) {}

  // No point within the radius has a larger sum. The radius must be at most the last one followed.
  uint16_t threshold_at(double radius) const {
    return uint16_t(whole_ * std::pow(radius * grid_.stretch / unit_ * kRoughMargin, power_.p));
  }

  // Follows a finite radius as it shrinks. Returns the factor by which earlier sums must grow to
  // compare with later ones.
  float tighten(double radius) {
    const double unit = larger(radius * grid_.stretch, 1e-300), old_unit = unit_;
    if (old_unit == 0 || threshold_at(unit / grid_.stretch) < kWornOut * whole_) fill(unit);
    threshold_ = threshold_at(radius);
    return old_unit == 0 || old_unit == unit_
               ? 1
               : float(smaller(std::pow(old_unit / unit_, power_.p), 1e20));
  }

  bool is_sum() const { return power_.is_sum(); }
  const Grid& grid() const { return grid_; }
  uint16_t threshold() const { return threshold_; }
  std::span<const Step> steps() const { return steps_in_order_; }

 private:
  static constexpr double kWornOut = 0.65;  // Of the whole, still below the threshold.

  // The weights of all columns add up to kLoss p^kLossGrowth of the whole, of which kEven is shared
  // out evenly. These read the fewest lines on images, descriptors and text embeddings.
  static constexpr double kLoss = 0.11, kLossGrowth = 1.3, kEven = 0.3;

  // Writes what each cell of a column adds to a sum, and returns what a random point's would.
  float tabulate(size_t column, double factor, float* terms) const {
    constexpr double top = std::numeric_limits<double>::max();
    const double value = std::clamp(query_[column], -top, top), scale = grid_.scales[column];
    const auto gaps = [&](size_t cell) {
      const double* const edges = grid_.edges[column] + cell;
      const f64v outside = larger(load(edges) - value, value - load(edges + 1));
      return smaller(larger((outside * scale - slack_) * factor, f64v{}),
                     splat(2.0));  // NaN becomes 0.
    };
    f32v expected{};
    for (size_t cell = 0; cell < kCells; cell += kLanes<float>) {
      const f32v shares =
          smaller(power_(to_floats(gaps(cell), gaps(cell + kLanes<double>))), splat(1.07f));
      store(terms + cell, whole_ * shares);
      // Under the largest gap, a column counts only where it alone nearly rules a point out.
      expected += load(grid_.shares[column] + cell) *
                  (power_.is_sum() ? shares : larger(shares - 0.8f, 0.01f * shares));
    }
    return reduce(expected);
  }

  static void round_down(const float* __restrict terms, float factor, uint8_t* __restrict entries) {
#pragma GCC unroll 1  // So that the loop is still there to be vectorised.
    for (size_t cell = 0; cell < kCells; ++cell) {
      entries[cell] = uint8_t(smaller(int32_t(terms[cell] * factor), 255));
    }
  }

  // By falling expectation, to within a quarter.
  static std::vector<uint32_t> in_order(std::span<const float> expected) {
    const auto rank = [](float value) {
      return (0x3f800000 - std::bit_cast<uint32_t>(value)) >> 21;
    };
    uint32_t places[64] = {};
    for (const float value : expected) ++places[rank(value) + 1];
    std::partial_sum(places, places + 64, places);
    std::vector<uint32_t> order(expected.size());
    for (uint32_t column = 0; column < order.size(); ++column)
      order[places[rank(expected[column])]++] = column;
    return order;
  }

  // The columns that promise most come first, so that far blocks are left early.
  [[gnu::noinline]] void fill(double unit) {
    const size_t columns = grid_.edges.rows, group = kSteps * kColumns;
    const auto terms = std::make_unique_for_overwrite<float[]>(columns * kCells);
    Aligned<float> expected(padded<float>(columns));
    for (size_t column = 0; column < columns; ++column) {
      expected[column] = tabulate(column, 1 / unit, &terms[column * kCells]);
    }
    for (size_t at = 0; at < expected.size(); at += kLanes<float>) {
      store(&expected[at], smaller(larger(load(&expected[at]), splat(0x1p-15f)), splat(1.0f)));
    }
    const std::vector<uint32_t> order = in_order(std::span(expected).first(columns));
    const double total = std::reduce(expected.begin(), expected.begin() + columns);
    // Rounding down loses half a weight a column, which a higher power forgives more easily.
    const double budget = whole_ * kLoss * std::pow(larger(power_.p, 1.0), kLossGrowth);
    steps_in_order_.assign((columns + group - 1) / group * kSteps, Step{});
    for (size_t first = 0; first < columns; first += kColumns) {
      const double share = kEven / double(columns) + (1 - kEven) * expected[order[first]] / total;
      const uint16_t weight =
          power_.is_sum() ? uint16_t(std::clamp(budget * share, 1.0, 127.0)) : 1;
      Step& step = steps_in_order_[first / kColumns];
      step.even_weights = weight * 0x10001u;
      step.odd_weights = step.even_weights << 8;
      for (size_t at = 0; at < smaller(kColumns, columns - first); ++at) {
        round_down(&terms[order[first + at] * kCells], 1.0f / weight, step.entries[at]);
        step.offsets[at] = uint32_t(order[first + at] * kLineBytes);
      }
    }
    unit_ = unit;
  }

  const Grid& grid_;
  RoughPower power_;
  float whole_ = power_.is_sum() ? 30000 : 250;  // The sum of a point at `unit_`.
  const double* query_;
  double slack_;     // How much rounding may have added to a scaled gap.
  double unit_ = 0;  // None until the tables are filled.
  uint16_t threshold_ = 0;
  Aligned<Step> steps_in_order_;
};

}  // namespace nnsembed
