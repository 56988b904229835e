// One query's lower bounds on l_2 distances, from dot products of coordinates rounded to 7 bits.
//
// A point is first pulled into a box, and each run of 64 columns into a ball. Neither lengthens a
// distance, so only the rounding has to be allowed for. The balls keep a run's dot product within
// 16 bits, where no product needs widening, and sums may wrap around on the way to it.
//
// A block holds 64 points: their squared lengths and their rounding errors, and then for each run a
// line of starting values and a line for each two columns. The order of the lanes is the module's
// own, so blocks are never stored.
#pragma once

#include <bit>

#include "spaces/rough_power.hpp"
#include "views.hpp"

namespace nnsembed {

// Rounds one point at a time.
class DotEncoder {
 public:
  static constexpr size_t kRun = 64;
  static constexpr int kZero = 64;                       // The byte for a coordinate of 0.
  static constexpr float kLargest = 63, kLongest = 176;  // Rounded, a run is at most 180 long.

  // A coordinate is (point - centre) * scales.
  DotEncoder(std::span<const double> centre, std::span<const double> scales)
      : bytes((centre.size() + kRun - 1) / kRun * kRun),
        sums(bytes.size() / kRun),
        centre_(centre),
        scales_(scales),
        values_(bytes.size(), 0.0f) {}

  size_t pairs() const { return (centre_.size() + 1) / 2; }

  [[gnu::noinline]] void encode(const double* __restrict point) {
    float* __restrict const values = values_.data();
    const double* __restrict const centre = centre_.data(), * __restrict const scales =
                                                                scales_.data();
    for (size_t at = 0, width = centre_.size(); at < width; ++at) {
      values[at] = float((point[at] / 2 - centre[at] / 2) * (2 * scales[at]));  // No gap overflows.
    }
    f32v errors{}, squares{};
    for (size_t run = 0; run < sums.size(); ++run) {
      float* const own = values + run * kRun;
      f32v length{}, sum{};
      for (size_t at = 0; at < kRun; at += kLanes<float>) {
        const f32v boxed = smaller(larger(load(own + at), splat(-kLargest)), splat(kLargest));
        store(own + at, boxed), length += boxed * boxed;
      }
      const float factor = kLongest / larger(std::sqrt(reduce(length)), kLongest);
      for (size_t at = 0; at < kRun; at += kLanes<float>) {
        const f32v pulled = load(own + at) * factor;
        const f32v whole = convert<f32v>(convert<i32v>(pulled + (kZero + 0.5f)) - kZero);
        errors += (pulled - whole) * (pulled - whole), squares += whole * whole, sum += whole;
        store(own + at, whole);
      }
      sums[run] = int(reduce(sum));
    }
    uint8_t* __restrict const out = bytes.data();
    for (size_t at = 0, size = bytes.size(); at < size; ++at)
      out[at] = uint8_t(int(values[at]) + kZero);
    square = reduce(squares), error = std::sqrt(reduce(errors)) + 0.01f;
  }

  uint16_t pair(size_t at) const { return uint16_t(bytes[2 * at] | bytes[2 * at + 1] << 8); }

  // They describe the last point.
  Aligned<uint8_t> bytes;
  std::vector<int> sums;  // Of each run.
  float square = 0, error = 0;

 private:
  std::span<const double> centre_, scales_;
  Aligned<float> values_;
};

class DotBounds {
 public:
  static constexpr size_t kRows = 64, kPairsPerRun = DotEncoder::kRun / 2;

  static size_t block_bytes(const DotEncoder& encoder) {
    return kRows * (2 * sizeof(float) + (encoder.sums.size() + encoder.pairs()) * sizeof(uint16_t));
  }

  // Products outrun every cache but the first.
  static size_t tile_blocks(size_t block_bytes) {
    return larger(size_t{1}, (24 << 10) / block_bytes);
  }

  // Writes the encoder's last point. Widening parts even lanes from odd ones, which this undoes.
  static void write(const DotEncoder& encoder, size_t place, uint8_t* block) {
    constexpr size_t lanes = kLanes<uint16_t>, half = lanes / 2;
    float* const header = reinterpret_cast<float*>(block);
    header[place] = encoder.square, header[kRows + place] = encoder.error;
    uint16_t* line = reinterpret_cast<uint16_t*>(header + 2 * kRows);
    line += place / lanes * lanes + place % half * 2 + place / half % 2;
    for (size_t run = 0, pair = 0; run < encoder.sums.size(); ++run) {
      *line = uint16_t(-DotEncoder::kZero * encoder.sums[run]), line += kRows;
      for (const size_t end = smaller(pair + kPairsPerRun, encoder.pairs()); pair < end; ++pair) {
        *line = encoder.pair(pair), line += kRows;
      }
    }
  }

  // The query is the encoder's last point, and `scale` is in steps to a unit of distance.
  DotBounds(Matrix<const uint8_t> codes, const DotEncoder& query, double scale)
      : codes_(codes), square_(query.square), error_(query.error), scale_(scale) {
    constexpr int zero = DotEncoder::kZero;
    for (size_t run = 0, pair = 0; run < query.sums.size(); ++run) {
      const size_t count = smaller(kPairsPerRun, query.pairs() - pair);
      push(uint16_t(-zero * (query.sums[run] + 2 * int(count) * zero)));
      for (const size_t end = pair + count; pair < end; ++pair) push(query.pair(pair));
    }
  }

  float threshold_at(double radius) const {
    return float(smaller(radius * scale_ * kRoughMargin, 1e9));
  }

  float tighten(double radius) {
    reach_ = threshold_at(radius) + error_;
    return 1;
  }

  // As in CellBounds. Work is counted in lines of cells that would take as long.
  void sweep(size_t first, size_t end, int64_t& lines, auto visit) const {
    for (size_t block = first; block < end; ++block) {
      const float* const header = reinterpret_cast<const float*>(codes_[block]);
      i32v dots[kRows / kLanes<float>];
      multiply(reinterpret_cast<const uint16_t*>(header + 2 * kRows), dots);
      lines += int64_t(kLinesPerBlock + words_.size() * kVectors / kProductsPerLine);
      for (size_t lane = 0; lane < kRows; lane += kLanes<float>) {
        const f32v errors = load(header + kRows + lane), reach = errors + reach_;
        const f32v squares =
            load(header + lane) + square_ - 2 * convert<f32v>(dots[lane / kLanes<float>]);
        for (auto open = sign_bits(squares <= reach * reach); open; open &= open - 1) {
          const int at = std::countr_zero(unsigned(open));
          const float bound = std::sqrt(larger(squares[at], 0.0f)) - errors[at] - error_;
          visit(block * kRows + lane + size_t(at), larger(bound, 0.0f), true);
        }
      }
    }
  }

  // Its work hardly depends on the radius, so it needs no head start.
  std::vector<uint32_t> nearest_blocks(size_t, int64_t&) const { return {}; }

 private:
  static constexpr size_t kVectors = kRows / kLanes<uint16_t>;
  static constexpr size_t kLinesPerBlock = 6, kProductsPerLine = 8;

  // Only whole words are broadcast for free.
  void push(uint16_t half) { words_.push_back(uint32_t(half) * 0x10001); }

  // Loops are unrolled, or the sums would not stay in registers.
  [[gnu::always_inline]] void multiply(const uint16_t* line, i32v* dots) const {
#pragma GCC unroll 16
    for (size_t at = 0; at < 2 * kVectors; ++at) dots[at] = i32v{};
    for (const uint32_t *word = words_.data(), *const last = word + words_.size(); word < last;) {
      const uint32_t* const end = word + smaller(size_t(last - word), 1 + kPairsPerRun);
      u16v sums[kVectors];
#pragma GCC unroll 8
      for (size_t at = 0; at < kVectors; ++at) {
        sums[at] = load(line + at * kLanes<uint16_t>) + u16v(splat(*word));
      }
      for (++word, line += kRows; word < end; ++word, line += kRows) {
        const u8v own = u8v(splat(*word));
#pragma GCC unroll 8
        for (size_t at = 0; at < kVectors; ++at) {
          sums[at] += pair_products(own, u8v(load(line + at * kLanes<uint16_t>)));
        }
      }
#pragma GCC unroll 8
      for (size_t at = 0; at < kVectors; ++at) {
        dots[2 * at] += i32v(u32v(sums[at]) << 16) >> 16, dots[2 * at + 1] += i32v(sums[at]) >> 16;
      }
    }
  }

  Matrix<const uint8_t> codes_;
  std::vector<uint32_t> words_;  // For each run, its starting value and then its pairs.
  float square_, error_, reach_ = 0;
  double scale_;
};

}  // namespace nnsembed
