// Points to codes: (value - offset) * scale, clipped to the code's range and rounded.
#pragma once

#include <algorithm>
#include <bit>

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

// Nibbles are the upper halves of the byte codes, with the two halves of a row in the same bytes.
// A bfloat is the upper half of a float32.
enum class CodeKind { kNibbles, kBytes, kBfloats, kFloats };

class Encoder {
 public:
  Encoder(CodeKind kind, std::span<const double> offsets, std::span<const double> scales)
      : kind_(kind), offsets_(offsets), scales_(scales), values_(padded<uint8_t>(offsets.size())) {}

  // A row may be longer than this, and is then filled with zeros.
  size_t bytes() const {
    if (kind_ == CodeKind::kNibbles) return values_.size() / 2;
    return offsets_.size() * (kind_ == CodeKind::kFloats ? 4 : kind_ == CodeKind::kBfloats ? 2 : 1);
  }

  // Returns the Euclidean length of what clipping took.
  [[gnu::noinline]] double encode(const double* point, std::span<uint8_t> code) {
    const double lost = scale_and_clip(point);
    const double* __restrict const values = values_.data();
    uint8_t* __restrict const out = code.data();
    const size_t count = bytes();
    if (kind_ == CodeKind::kFloats) {
      std::copy_n(values, offsets_.size(), reinterpret_cast<float*>(out));
    } else if (kind_ == CodeKind::kBfloats) {
      uint16_t* const halves = reinterpret_cast<uint16_t*>(out);
      for (size_t at = 0; at < count / 2; ++at)
        halves[at] = uint16_t((std::bit_cast<uint32_t>(float(values[at])) + 0x8000) >> 16);
    } else if (kind_ == CodeKind::kBytes) {
      for (size_t at = 0; at < count; ++at) out[at] = uint8_t(values[at] + 0.5);
    } else {
      for (size_t at = 0; at < count; ++at) {
        out[at] = uint8_t(int(values[at] + 0.5) >> 4 | (int(values[count + at] + 0.5) & 0xf0));
      }
    }
    std::ranges::fill(code.subspan(count), 0);
    return lost;
  }

 private:
  // Squares of float codes, summed along any row, must stay finite.
  static constexpr double kLargestFloat = 0x1p48;

  double scale_and_clip(const double* __restrict point) {
    double* __restrict const values = values_.data();
    for (size_t at = 0; at < offsets_.size(); ++at) {
      values[at] = (point[at] - offsets_[at]) * scales_[at];
    }
    const bool is_float = kind_ == CodeKind::kFloats || kind_ == CodeKind::kBfloats;
    const f64v low = splat(is_float ? -kLargestFloat : 0),
               high = splat(is_float ? kLargestFloat : 255);
    f64v lost{};
    for (size_t at = 0; at < offsets_.size(); at += kLanes<double>) {
      const f64v raw = load(values + at), value = raw == raw ? raw : f64v{};  // inf * 0 is NaN.
      const f64v inside = smaller(larger(value, low), high);
      lost += (value - inside) * (value - inside);
      store(values + at, inside);
    }
    return std::sqrt(reduce(lost));
  }

  CodeKind kind_;
  std::span<const double> offsets_, scales_;
  Aligned<double> values_;
};

}  // namespace nnsembed
