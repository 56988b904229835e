// The stored points, in whichever dtype they came.
#pragma once

#include <bit>

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

struct Half {
  uint16_t bits;

  explicit operator double() const {
    const uint32_t moved = uint32_t(bits & 0x8000) << 16 | uint32_t(bits & 0x7fff) << 13;
    return std::bit_cast<float>(moved) * 0x1p112f;
  }
};

class Points {
 public:
  template <class T>
  explicit Points(Matrix<const T> matrix)
      : bytes_{reinterpret_cast<const char*>(matrix.data), matrix.rows, matrix.columns * sizeof(T)},
        width_(matrix.columns),
        are_uint8_(std::is_same_v<T, uint8_t>),
        subtract_(&subtract_as<T>) {}

  size_t width() const { return width_; }
  bool are_uint8() const { return are_uint8_; }

  const uint8_t* uint8_row(int32_t row) const {
    return reinterpret_cast<const uint8_t*>(bytes_.at(row).data());
  }

  void prefetch_row(int32_t row) const {
    prefetch(bytes_.at(row).data(), smaller(bytes_.columns + kLineBytes - 1, 16 * kLineBytes));
  }

  // difference = point - query, in float64.
  void subtract(int32_t row, const double* query, double* difference) const {
    subtract_(bytes_.at(row).data(), query, difference, width_);
  }

 private:
  template <class T>
  static void subtract_as(const char* __restrict bytes, const double* __restrict query,
                          double* __restrict difference, size_t width) {
    const T* point = reinterpret_cast<const T*>(bytes);
    for (size_t at = 0; at < width; ++at) difference[at] = double(point[at]) - query[at];
  }

  Matrix<const char> bytes_;
  size_t width_;
  bool are_uint8_;
  void (*subtract_)(const char*, const double*, double*, size_t);
};

}  // namespace nnsembed
