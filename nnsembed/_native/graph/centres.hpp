// Squared l_2 distances from one 4-bit code to all the centres of an inverted file.
#pragma once

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

// All the lower nibbles, then all the upper.
template <class T>
void unpack(std::span<const uint8_t> code, T* __restrict values) {
  const uint8_t* __restrict const bytes = code.data();
  for (size_t at = 0, count = code.size(); at < count; ++at) {
    values[at] = T(bytes[at] & 15), values[count + at] = T(bytes[at] >> 4);
  }
}

// Centres lie across the lanes, four columns to each, so a product needs no sum across a vector.
class Centres {
 public:
  explicit Centres(Matrix<const uint8_t> codes)
      : count_(codes.rows),
        columns_(2 * codes.columns),
        squares_((count_ + kTile - 1) / kTile * kTile, float(kInfinity)),
        quads_(squares_.size() * columns_) {
    std::vector<uint8_t> values(columns_);
    for (size_t centre = 0; centre < count_; ++centre) {
      unpack(codes.at(centre), values.data());
      squares_[centre] = square_of(values);
      uint8_t* const own = &quads_[centre / kTile * kTile * columns_ + centre % kTile * 4];
      for (size_t at = 0; at < columns_; at += 4) std::memcpy(own + at * kTile, &values[at], 4);
    }
  }

  size_t size() const { return count_; }
  size_t padded_size() const { return squares_.size(); }
  size_t code_bytes() const { return columns_ / 2; }

  // From an unpacked code. The padding is infinite.
  void measure(std::span<const uint8_t> values, float* squares) const {
    const float own = square_of(values);
    const uint8_t* quads = quads_.data();
    for (size_t first = 0; first < padded_size(); first += kTile) {
      i32v products[kVectors] = {};
      for (size_t start = 0; start < columns_; start += kStretch) {
        u16v sums[kVectors] = {};
#pragma GCC unroll 2
        for (size_t at = start; at < start + kStretch; at += 4, quads += 4 * kTile) {
          uint32_t four;
          std::memcpy(&four, &values[at], sizeof four);
#pragma GCC unroll 4
          for (size_t part = 0; part < kVectors; ++part) {
            sums[part] += pair_products(u8v(splat(four)), load(quads + part * kVectorBytes));
          }
        }
#pragma GCC unroll 4
        for (size_t part = 0; part < kVectors; ++part) {
          products[part] += pair_products(sums[part], splat<uint16_t>(2));
        }
      }
#pragma GCC unroll 4
      for (size_t part = 0; part < kVectors; ++part) {
        const size_t at = first + part * kLanes<float>;
        store(squares + at, load(&squares_[at]) + own - convert<f32v>(products[part]));
      }
    }
  }

 private:
  static constexpr size_t kVectors = 4, kTile = kVectors * kLanes<float>;
  static constexpr size_t kStretch = 2 * kLineBytes;  // Its products fit 16 bits.

  static float square_of(std::span<const uint8_t> values) {
    i32v sums{};
    for (size_t at = 0; at < values.size(); at += kVectorBytes) {
      sums +=
          pair_products(pair_products(load(&values[at]), load(&values[at])), splat<uint16_t>(1));
    }
    return float(reduce(sums));
  }

  size_t count_, columns_;
  Aligned<float> squares_;
  Aligned<uint8_t> quads_;
};

}  // namespace nnsembed
