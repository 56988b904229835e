// Product quantisation of the graph's 4-bit codes: four bits for each few columns.
#pragma once

#include "graph/centres.hpp"
#include "ivf/product_scan.hpp"

namespace nnsembed {

// From one code to every cell, the sum of a power of the gaps.
class CellDistances {
 public:
  CellDistances(const Codebook& book, size_t code_bytes, float power = 2)
      : book_(book), power_(power), values_(2 * code_bytes), sums_(book.subspaces() * kCells) {}

  void measure(const uint8_t* code) {
    unpack({code, values_.size() / 2}, values_.data());
    if (power_ == 2) return sum([](f32v gaps) { return gaps * gaps; });
    // A float's bits are nearly its logarithm.
    sum([half = power_ / 2](f32v gaps) {
      const f32v logarithms = convert<f32v>(i32v(gaps * gaps + kBlur));
      return f32v(convert<i32v>(logarithms * half + (1 - half) * 0x3f800000));
    });
  }

  uint8_t nearest_cell(size_t subspace) const {
    // The last four bits of each distance give way to its cell.
    i32v best = splat(INT32_MAX);
    for (int32_t cell = 0; cell < int32_t(kCells); cell += kLanes<float>) {
      const i32v bits = i32v(load(&sums_[subspace * kCells + cell]));
      best = smaller(best, (bits & ~15) | (lane_numbers() + cell));
    }
    return uint8_t(reduce(best, smaller) & 15);
  }

  // In bytes, above each subspace's nearest cell. Only far points then saturate a run's sum.
  void tabulate(uint8_t* __restrict tables) {
    f32v total{};
    for (size_t first = 0; first < sums_.size(); first += kCells) {
      f32v least = load(&sums_[first]);
      for (size_t cell = kLanes<float>; cell < kCells; cell += kLanes<float>) {
        least = smaller(least, load(&sums_[first + cell]));
      }
      const float floor = reduce(least, smaller);
      for (size_t at = first; at < first + kCells; at += kLanes<float>) {
        store(&sums_[at], load(&sums_[at]) - floor);
        total += load(&sums_[at]);
      }
    }
    const float factor = kMeanEntry * float(sums_.size()) / (reduce(total) + 1);
    for (size_t at = 0; at < sums_.size(); at += kLanes<float>) {
      const f32v entries = smaller(load(&sums_[at]) * factor + 0.5f, splat(255.0f));
      const auto bytes = convert<Vector<uint8_t, kLanes<float>>>(convert<i32v>(entries));
      std::memcpy(tables + at, &bytes, sizeof bytes);
    }
  }

 private:
  static constexpr size_t kCells = Codebook::kCells;
  static constexpr float kMeanEntry = 30;
  static constexpr float kBlur = 0.25;  // A cell's points lie around its centre, and not on it.

  void sum(auto term) {
    const int32_t* columns = book_.columns.data;
    const float *centres = book_.centres, *const values = values_.data();
    for (size_t first = 0, span = book_.columns.columns; first < sums_.size(); first += kCells) {
      f32v sums[kCells / kLanes<float>] = {};
#pragma GCC unroll 2
      for (size_t at = 0; at < span; ++at, ++columns, centres += kCells) {
        for (size_t part = 0; part < std::size(sums); ++part) {
          sums[part] += term(load(centres + part * kLanes<float>) - values[*columns]);
        }
      }
      std::memcpy(&sums_[first], sums, sizeof sums);
    }
  }

  const Codebook& book_;
  float power_;
  Aligned<float> values_, sums_;
};

}  // namespace nnsembed
