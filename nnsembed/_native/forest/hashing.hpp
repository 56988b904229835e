// The hash values that lead vectors to their entry points: the shifted Mazur map into l_2, and its
// projections. They only steer a search, so a few digits will do.
#pragma once

#include "multiply.hpp"
#include "spaces/power.hpp"
#include "spaces/rough_power.hpp"

namespace nnsembed {

class VectorHasher {
 public:
  VectorHasher(std::span<const double> shift, std::span<const double> scales, double p, double unit,
               Matrix<const float> directions)
      : shift_(shift),
        scales_(scales),
        p_(p),
        unit_(unit),
        directions_(directions),
        centred_(padded<float>(shift.size())),
        images_(kRows * centred_.size()) {}

  size_t functions() const { return directions_.columns; }

  [[gnu::noinline]] void hash(Matrix<const double> points, float* values) {
    const size_t stride = centred_.size();
    for (size_t first = 0; first < points.rows; first += kRows) {
      const size_t rows = smaller(kRows, points.rows - first);
      for (size_t row = 0; row < rows; ++row) embed(points[first + row], &images_[row * stride]);
      multiply(Matrix<const float>{images_.data(), rows, stride}, directions_,
               {values + first * functions(), rows, functions()});
    }
  }

 private:
  static constexpr size_t kRows = 4;                  // They share each pass over the directions.
  static constexpr double kLargestCoordinate = 1e20;  // Projections then stay finite.

  void embed(const double* __restrict point, float* image) {
    double* __restrict const centred = centred_.data();
    const size_t count = centred_.size();
    for (size_t at = 0; at < shift_.size(); ++at)
      centred[at] = (point[at] - shift_[at]) * scales_[at];
    const double largest = largest_of(centred, count);
    if (!(1e-305 < largest && largest < kInfinity)) return void(std::fill_n(image, count, 0));
    const double inverse = 1 / largest;
    f32v squares{};
    RoughPower(p_ / 2).visit([&](auto power) {
      for (size_t at = 0; at < count; at += kLanes<float>) {
        const f32v x =
            to_floats(load(centred + at) * inverse, load(centred + at + kLanes<double>) * inverse);
        const f32v size = larger(power(x), splat(0x1p-40f));  // Denormal products are slow.
        squares += size * size;
        store(image + at, x < 0 ? -size : size);
      }
    });
    const double factor = p_ == 2  ? largest
                          : p_ > 2 ? largest * std::pow(reduce(squares), 1 / p_ - 0.5)
                                   : std::pow(largest, p_ / 2);
    const float scale = float(smaller(factor / unit_, kLargestCoordinate));
    for (size_t at = 0; at < count; ++at) image[at] *= scale;
  }

  std::span<const double> shift_, scales_;
  double p_, unit_;
  Matrix<const float> directions_;
  Aligned<double> centred_;
  Aligned<float> images_;
};

}  // namespace nnsembed
