// A lower bound on the l_p norm of byte gaps, within a percent or two, from four byte shuffles.
//
// A gap below 16 is looked up. Each later run of 16 has a straight line just under its powers.
#pragma once

#include "simd.hpp"
#include "spaces/metric.hpp"

namespace nnsembed {

class ByteBound {
 public:
  explicit ByteBound(double p) : p_(p) {
    const auto power = [=](int gap) { return std::pow(gap, p); };
    const auto chord = [&](int run) { return (power(16 * run + 15) - power(16 * run)) / 15; };
    small_unit_ = power(15) / 255;
    height_unit_ = power(240) / 65535;
    slope_unit_ = larger(larger(chord(1), chord(15)) / 127, 1e-300);
    for (int gap = 0; gap < 16; ++gap) small_[gap] = uint8_t(power(gap) / small_unit_);
    for (int run = 1; run < 16; ++run) {
      const uint8_t slope = uint8_t(smaller(chord(run) / slope_unit_ + 0.5, 127.0));
      double height = kInfinity;
      for (int step = 0; step < 16; ++step) {
        height = smaller(height, power(16 * run + step) - slope * slope_unit_ * step);
      }
      slopes_[run] = height < 0 ? 0 : slope;
      const uint16_t units = uint16_t((height < 0 ? power(16 * run) : height) / height_unit_);
      lows_[run] = uint8_t(units), highs_[run] = uint8_t(units >> 8);
    }
  }

  // The gaps are whole vectors.
  bool exceeds(std::span<const uint8_t> gaps, double limit) {
    if (!(limit < kInfinity)) return false;
    if (limit != limit_) limit_ = limit, most_ = std::pow(limit, p_) * kProofMargin;
    const u8v small = load_table(small_), lows = load_table(lows_), highs = load_table(highs_),
              slopes = load_table(slopes_);
    i32v sums[4] = {};
    for (size_t at = 0; at < smaller(gaps.size(), kLongest); at += kVectorBytes) {
      const u8v some = load(&gaps[at]), runs = u8v(u16v(some) >> 4) & 15;
      sums[0] += gap_sums(look_up(small, runs == 0 ? some : u8v{}), u8v{});
      sums[1] += gap_sums(look_up(lows, runs), u8v{});
      sums[2] += gap_sums(look_up(highs, runs), u8v{});
      sums[3] += pair_products(pair_products(some & 15, look_up(slopes, runs)), splat<uint16_t>(1));
    }
    const auto totals = reduce_four(sums);
    const double heights = totals[1] + 256.0 * totals[2];
    return totals[0] * small_unit_ + heights * height_unit_ + totals[3] * slope_unit_ > most_;
  }

 private:
  static constexpr size_t kLongest = 1 << 20;  // Its sums fit 32 bits.

  double p_, small_unit_, height_unit_, slope_unit_;
  double limit_ = -1, most_ = 0;  // The last limit, and its power.
  uint8_t small_[16] = {}, lows_[16] = {}, highs_[16] = {}, slopes_[16] = {};
};

}  // namespace nnsembed
