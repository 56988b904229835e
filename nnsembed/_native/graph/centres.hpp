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

// Centres lie across the lanes, four bytes to each, so a product needs no sum across a vector. They
// stay packed, as reading them from the second-level cache takes longer than the arithmetic.
class Centres {
 public:
  explicit Centres(Matrix<const uint8_t> codes)
      : count_(codes.rows),
        bytes_(codes.columns),
        squares_((count_ + kTile - 1) / kTile * kTile, float(kInfinity)),
        quads_(squares_.size() * bytes_) {
    std::vector<uint8_t> values(2 * bytes_);
    for (size_t centre = 0; centre < count_; ++centre) {
      unpack(codes.at(centre), values.data());
      squares_[centre] = square_of(values);
      uint8_t* const own = &quads_[centre / kTile * kTile * bytes_ + centre % kTile * 4];
      for (size_t at = 0; at < bytes_; at += 4)
        std::memcpy(own + at * kTile, codes[centre] + at, 4);
    }
  }

  size_t size() const { return count_; }
  size_t padded_size() const { return squares_.size(); }
  size_t code_bytes() const { return bytes_; }

  // From an unpacked code. The padding is infinite.
  void measure(std::span<const uint8_t> values, float* squares) const {
    const float own = square_of(values);
    const uint8_t* quads = quads_.data();
    for (size_t first = 0; first < padded_size(); first += kTile) {
      i32v products[kVectors] = {};
      for (size_t start = 0; start < bytes_; start += kStretch) {
        // The upper nibbles stay in place, so their sums are sixteen times too large.
        u16v lower[kVectors] = {}, upper[kVectors] = {};
#pragma GCC unroll 4
        for (size_t at = start; at < start + kStretch; at += 4, quads += 4 * kTile) {
          const u8v low = repeated(&values[at]), high = repeated(&values[bytes_ + at]);
#pragma GCC unroll 4
          for (size_t part = 0; part < kVectors; ++part) {
            const u8v pairs = load(quads + part * kVectorBytes);
            lower[part] += pair_products(pairs & 0x0f, low);
            upper[part] += pair_products(pairs & 0xf0, high);
          }
        }
#pragma GCC unroll 4
        for (size_t part = 0; part < kVectors; ++part) {
          products[part] += pair_products(lower[part] + (upper[part] >> 4), splat<uint16_t>(2));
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
  static constexpr size_t kStretch = 32;  // Its products fit 16 bits.

  static u8v repeated(const uint8_t* four) {
    uint32_t word;
    std::memcpy(&word, four, sizeof word);
    return u8v(splat(word));
  }

  static float square_of(std::span<const uint8_t> values) {
    i32v sums{};
    for (size_t at = 0; at < values.size(); at += kVectorBytes) {
      sums +=
          pair_products(pair_products(load(&values[at]), load(&values[at])), splat<uint16_t>(1));
    }
    return float(reduce(sums));
  }

  size_t count_, bytes_;
  Aligned<float> squares_;
  Aligned<uint8_t> quads_;
};

}  // namespace nnsembed
