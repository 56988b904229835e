// l_p distances between rows of bytes, as of images. There are only 256 gaps, so the work stays in
// integers and a table.
#pragma once

#include <numeric>
#include <optional>

#include "spaces/byte_bound.hpp"
#include "spaces/power.hpp"

namespace nnsembed {

class ByteNorm {
 public:
  static bool takes(double p) { return p <= 100 || p == kInfinity; }  // 255^p must be finite.

  ByteNorm(size_t width, double p) : width_(width), p_(p), gaps_(padded<uint8_t>(width)) {
    if (p == 1 || p == 2 || p == 4 || p == kInfinity) return;
    if (kHasShuffle) bound_.emplace(p);
    // Powers are split as in `careful_sum`, on one grid that suits the largest.
    const double grid = 2 * std::pow(255, p) * double(gaps_.size());
    powers_.resize(256);
    for (int gap = 0; gap < 256; ++gap) {
      const double power = std::pow(gap, p), part = (power + grid) - grid;
      powers_[gap] = Pair{part, power - part};
    }
    least_careful_ = is_whole(p) && p <= 8 ? 0 : 255 * std::pow(0x1p-25, 1 / p);
  }

  // Returns the largest gap, and keeps them all for `norm`.
  uint8_t subtract(const uint8_t* __restrict point, const uint8_t* __restrict query) {
    uint8_t* __restrict const gaps = gaps_.data();
    uint8_t largest = 0;
    for (size_t at = 0, width = width_; at < width; ++at) {
      gaps[at] = uint8_t(larger(point[at], query[at]) - smaller(point[at], query[at]));
      largest = larger(largest, gaps[at]);
    }
    return largest;
  }

  // A quick test, where `norm` would look up each gap.
  bool exceeds(double limit) { return bound_ && bound_->exceeds(gaps_, limit); }

  // Nothing if the gaps are so small that the table's grid would not sum them carefully.
  std::optional<double> norm(uint8_t largest) const {
    if (p_ == kInfinity) return largest;
    if (largest < least_careful_) return std::nullopt;
    return larger(double(largest), root(sum_of_powers(), p_));
  }

 private:
  using Pair = Vector<double, 16>;

  // Terms come in 32-bit lanes, which a stretch of this many bytes cannot overflow.
  static constexpr size_t kStretch = 1 << 14;

  template <class Terms>
  double sum_exactly(Terms terms) const {
    uint64_t sum = 0;
    for (size_t first = 0; first < gaps_.size(); first += kStretch) {
      i32v sums{};
      for (size_t at = first; at < smaller(first + kStretch, gaps_.size()); at += kVectorBytes) {
        sums += terms(load(&gaps_[at]));
      }
      sum += uint64_t(reduce(sums));
    }
    return double(sum);
  }

  // A square is 256 high + low, so its own square is three products of bytes.
  double sum_of_fourth_powers() const {
    uint64_t sum = 0;
    for (size_t first = 0; first < gaps_.size(); first += kStretch) {
      i32v highs{}, mixed{}, lows{};
      for (size_t at = first; at < smaller(first + kStretch, gaps_.size()); at += kVectorBytes) {
        const u16v pairs = u16v(load(&gaps_[at]));
        const auto add = [&](u16v gaps) {
          const u16v high = gaps * gaps >> 8, low = gaps * gaps & 0xff;
          highs += pair_products(high, high), mixed += pair_products(high, low);
          lows += pair_products(low, low);
        };
        add(pairs & 0xff), add(pairs >> 8);
      }
      const auto sums = reduce_four({highs, mixed, lows, i32v{}});
      sum += (uint64_t(sums[0]) << 16) + (uint64_t(sums[1]) << 9) + uint64_t(sums[2]);
    }
    return double(sum);
  }

  double sum_of_powers() const {
    if (p_ == 1) return sum_exactly([](u8v gaps) { return gap_sums(gaps, u8v{}); });
    if (p_ == 2) {
      return sum_exactly([](u8v gaps) {
        const u16v even = u16v(gaps) & 0xff, odd = u16v(gaps) >> 8;
        return pair_products(even, even) + pair_products(odd, odd);
      });
    }
    if (p_ == 4) return sum_of_fourth_powers();
    Pair sums[8] = {};
    const char* const table = reinterpret_cast<const char*>(powers_.data());
    for (size_t first = 0; first < gaps_.size(); first += kLineBytes) {
      uint16_t offsets[kLineBytes];  // Scaled all at once, which spares each look-up a shift.
      for (size_t at = 0; at < kLineBytes; ++at) offsets[at] = gaps_[first + at] * sizeof(Pair);
      asm volatile("" : "+m"(offsets));  // Loads are quicker than taking the vectors apart.
#pragma GCC unroll 64
      for (size_t at = 0; at < kLineBytes; ++at) {
        sums[at % 8] += *reinterpret_cast<const Pair*>(table + offsets[at]);
      }
    }
    const Pair sum = std::accumulate(sums, sums + 8, Pair{});
    return sum[0] + sum[1];
  }

  size_t width_;
  double p_, least_careful_ = 0;
  Aligned<uint8_t> gaps_;
  std::vector<Pair> powers_;
  std::optional<ByteBound> bound_;
};

}  // namespace nnsembed
