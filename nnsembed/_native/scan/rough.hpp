// A scan with no codes for a batch of vectors: a tile of points is compared in float32 with four
// queries at a time, and only those that may be near enough get their true distance.
#pragma once

#include "spaces/nearest.hpp"
#include "spaces/points.hpp"
#include "spaces/rough_power.hpp"

namespace nnsembed {

// Scaled rows in float32, padded with zeros to whole vectors and to a multiple of 16 rows.
class FloatRows {
 public:
  explicit FloatRows(std::span<const double> scales)
      : scales_(scales), wide_(padded<float>(scales.size())) {}

  size_t stride() const { return wide_.size(); }
  const float* operator[](size_t row) const { return &values_[row * stride()]; }
  void resize(size_t rows) { values_.resize(padded<float>(rows) * stride()); }

  // From read(values), which writes the row in float64.
  void set(size_t row, auto read) {
    double* __restrict const wide = wide_.data();
    read(wide);
    for (size_t at = 0; at < scales_.size(); ++at) wide[at] *= scales_[at];
    for (size_t at = 0; at < stride(); at += kLanes<float>) {
      store(&values_[row * stride() + at],
            to_floats(load(wide + at), load(wide + at + kLanes<double>)));
    }
  }

 private:
  std::span<const double> scales_;
  Aligned<double> wide_;
  Aligned<float> values_;
};

class RoughScan {
 public:
  // `scales` turn the norm into the plain one, times `unit`.
  RoughScan(const Points& points, Matrix<const double> queries, std::span<const double> scales,
            double unit, RoughPower power)
      : points_(points), unit_(unit), power_(power), queries_(scales), tile_(scales) {
    queries_.resize(queries.rows);
    for (size_t query = 0; query < queries.rows; ++query) {
      queries_.set(query, [&](double* to) { std::copy_n(queries[query], queries.columns, to); });
      double length = 0;
      for (size_t at = 0; at < scales.size(); ++at) length += std::abs(queries_[query][at]);
      slacks_.push_back(length < kLargest ? kRounding * length : kInfinity);
    }
  }

  // Offers the rows to some of the queries. `nearest` has an entry for every query.
  void consider(std::span<const int32_t> rows, std::span<const int32_t> some,
                std::span<Nearest> nearest) {
    tile_.resize(rows.size());
    points_.for_each(rows, [&](size_t place, int32_t row) {
      tile_.set(place, [&](double* to) { points_.read(row, to); });
    });
    const size_t stride = padded<float>(rows.size());
    totals_.resize(kQueries * stride);
    for (size_t turn = 0; turn * kQueries < some.size(); ++turn) {
      const std::span<const int32_t> few = block_of(some, turn, kQueries);
      const float* queries[kQueries];
      for (size_t at = 0; at < kQueries; ++at)
        queries[at] = queries_[few[smaller(at, few.size() - 1)]];
      power_.visit([&](auto power) {
        for (size_t row = 0; row < rows.size(); row += 4) compare(power, queries, row, stride);
      });
      for (size_t at = 0; const size_t query : few) {
        const std::span<const float> totals(&totals_[at++ * stride], rows.size());
        // The likeliest go first, and their distances then rule out the rest.
        Nearest& own = nearest[query];
        const float likely = own.limit < kInfinity ? -1 : above_lowest(totals, own.k());
        if (likely >= 0) own.consider(between(-1, likely, totals, rows));
        own.consider(between(likely, highest_total(own.limit, slacks_[query]), totals, rows));
      }
    }
  }

 private:
  static constexpr size_t kQueries = kVectorBytes == 64 ? 4 : 2;  // Their sums fill the registers.
  // Rounding to float32 moves a near point and its query by less than this share of its length.
  static constexpr double kRounding = 0x1p-21;
  static constexpr double kLargest = 1e25, kSmallest = 1e-20;
  static constexpr float kEverything = std::numeric_limits<float>::infinity();

  template <class Power>
  void compare(Power power, const float* const* queries, size_t row, size_t stride) {
    f32v sums[kQueries][4] = {};
    const float* const points = tile_[row];
    const size_t width = tile_.stride();
    for (size_t at = 0; at < width; at += kLanes<float>) {
#pragma GCC unroll 16
      for (size_t pair = 0; pair < 4 * kQueries; ++pair) {
        const f32v gaps = load(points + pair % 4 * width + at) - load(queries[pair / 4] + at);
        sums[pair / 4][pair % 4] = Power::join(sums[pair / 4][pair % 4], power(gaps));
      }
    }
#pragma GCC unroll 4
    for (size_t query = 0; query < kQueries; ++query) {
      const f32x4 four = reduce_four(sums[query], Power::join);
      std::memcpy(&totals_[query * stride + row], &four, sizeof four);
    }
  }

  // That of any point within `limit`.
  float highest_total(double limit, double slack) const {
    const double reach = (limit * unit_ + slack) * kRoughMargin;
    const double total = std::pow(reach, power_.p);
    return total < kLargest ? float(larger(total, kSmallest)) : kEverything;
  }

  // At least the k-th lowest, and not much more: the k-th lowest of the minima of some classes.
  float above_lowest(std::span<const float> totals, size_t k) {
    if (4 * k > totals.size()) return -1;
    minima_.assign(padded<float>(3 * k), kEverything);
    for (size_t at = 0, lane = 0; at + kLanes<float> <= totals.size(); at += kLanes<float>) {
      store(&minima_[lane], smaller(load(&totals[at]), load(&minima_[lane])));
      lane = lane + kLanes<float> < minima_.size() ? lane + kLanes<float> : 0;
    }
    std::ranges::nth_element(minima_, minima_.begin() + (k - 1));
    return minima_[k - 1];
  }

  // The rows whose totals lie above `low`, up to `high`. One that overflowed counts as the largest.
  std::span<const int32_t> between(float low, float high, std::span<const float> totals,
                                   std::span<const int32_t> rows) {
    chosen_.clear();
    for (size_t at = 0; at < rows.size(); at += kLanes<float>) {
      const f32v some = smaller(load(totals.data() + at), splat(kEverything));
      for (uint32_t bits = sign_bits((some > low) & (some <= high)); bits; bits &= bits - 1) {
        const size_t place = at + std::countr_zero(bits);
        if (place < rows.size()) chosen_.push_back(rows[place]);
      }
    }
    return chosen_;
  }

  const Points& points_;
  double unit_;
  RoughPower power_;
  FloatRows queries_, tile_;
  std::vector<double> slacks_;
  Aligned<float> totals_, minima_;
  std::vector<int32_t> chosen_;
};

}  // namespace nnsembed
