// l_p distances in float32 from one point of a leaf to some others, while the leaf is in cache.
#pragma once

#include "spaces/rough_power.hpp"
#include "views.hpp"

namespace nnsembed {

class Rescorer {
 public:
  explicit Rescorer(double p) : power_(p) {}

  // Gaps are counted in `unit`, to keep their powers in range. `others` must be followed by three
  // more places that are valid.
  std::span<const float> distances(Matrix<const float> points, size_t point,
                                   std::span<const uint16_t> others, float unit) {
    distances_.resize(larger(distances_.size(), padded<float>(others.size())));
    power_.visit([&](auto power) { sum(points, points[point], others, 1 / unit, power); });
    const AnyPower root{1 / power_.p};
    for (size_t at = 0; at < others.size(); at += kLanes<float>) {
      const f32v sums = load(&distances_[at]);
      store(&distances_[at], (power_.p == 1 ? sums : root(sums)) * unit);
    }
    return {distances_.data(), others.size()};
  }

 private:
  template <class Power>
  [[gnu::noinline]] void sum(Matrix<const float> points, const float* own,
                             std::span<const uint16_t> others, float factor, Power power) {
    for (size_t first = 0; first < others.size(); first += 4) {
      const float* rows[4];
      for (size_t row = 0; row < 4; ++row) rows[row] = points[others.data()[first + row]];
      f32v totals[4] = {};
      for (size_t at = 0; at < points.columns; at += kLanes<float>) {
        const f32v scaled = load(own + at) * factor;
#pragma GCC unroll 4
        for (size_t row = 0; row < 4; ++row)
          totals[row] = Power::join(totals[row], power(load(rows[row] + at) * factor - scaled));
      }
      const auto four = reduce_four(totals, Power::join);
      std::memcpy(&distances_[first], &four, sizeof four);
    }
  }

  RoughPower power_;
  Aligned<float> distances_;
};

}  // namespace nnsembed
