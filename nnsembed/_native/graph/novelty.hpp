// How far a point lies from the subspace that holds most of the data.
#pragma once

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

class Residuals {
 public:
  static constexpr size_t kAxes = 16;

  // `axes` has a row for each coordinate, and orthonormal columns.
  Residuals(std::span<const double> centre, std::span<const double> scales, const float* axes)
      : centre_(centre),
        scales_(scales),
        axes_(axes),
        wide_(padded<float>(centre.size())),
        values_(wide_.size()) {}

  // The square of that distance.
  [[gnu::noinline]] float operator()(const double* __restrict point) {
    const size_t count = centre_.size();
    double* __restrict const wide = wide_.data();
    for (size_t at = 0; at < count; ++at) wide[at] = (point[at] - centre_[at]) * scales_[at];
    const auto bounded = [=](size_t at) {
      return smaller(larger(load(wide + at), splat(-kLargest)), splat(kLargest));
    };
    f32v squares{};
    for (size_t at = 0; at < values_.size(); at += kLanes<float>) {
      const f32v values = to_floats(bounded(at), bounded(at + kLanes<double>));
      store(&values_[at], values);
      squares += values * values;
    }
    for (size_t axis = 0; axis < kAxes; axis += kLanes<float>) {
      f32v sums[4] = {};  // One would wait for each product in turn.
      size_t at = 0;
      for (; at + 4 <= count; at += 4) {
        for (size_t part = 0; part < 4; ++part) sums[part] += along(axis, at + part);
      }
      for (; at < count; ++at) sums[0] += along(axis, at);
      const f32v sum = sums[0] + sums[1] + sums[2] + sums[3];
      squares -= sum * sum;
    }
    return reduce(squares);
  }

 private:
  static constexpr double kLargest = 1e15;  // Sums of squares then stay finite.

  f32v along(size_t axis, size_t at) const { return values_[at] * load(axes_ + at * kAxes + axis); }

  std::span<const double> centre_, scales_;
  const float* axes_;
  Aligned<double> wide_;
  Aligned<float> values_;
};

}  // namespace nnsembed
