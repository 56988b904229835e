// The squared l_2 distances between all the points of a leaf, in 16-bit integers.
//
// The points are rounded to a byte a coordinate, around their mean, so that each is at most 127
// long. Every squared distance is then below 2^16, and sums may wrap around on the way to it. No
// product needs widening, which makes this four times as fast as float32. The error is about 1%.
#pragma once

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

class LeafDistances {
 public:
  static constexpr uint16_t kNever = UINT16_MAX;  // It stands for pairs that must not be taken.

  // The rows are whole vectors, of which `width` columns count. They are centred in place.
  void measure(Matrix<float> points, size_t width) {
    count_ = points.rows, pairs_ = (width + 1) / 2;
    const size_t rows = (count_ + kPanel - 1) / kPanel * kPanel;
    stride_ = (rows / kLine + 1) / 2 * 2 * kLine + kLine;  // Odd lines spread over the cache.
    squares_.resize(larger(squares_.size(), (rows + 2) * stride_));
    quantise(points, rows);
    for (size_t column = 0; column < rows; column += kPanel) {
      pack(column);
      for (size_t row = column; row < rows; row += kSide) {
        multiply(row, column), multiply(row + kSide / 2, column);
        for (size_t at = column; at < smaller(row, column + kPanel); at += kSide) {
          if (row >= column + kPanel) mirror(row, at);
        }
      }
    }
    never_.resize(rows, kNever);
  }

  // A point's distances, in whole vectors. Those to itself and to outliers are kNever.
  std::span<const uint16_t> row(size_t point) {
    uint16_t* const own = &squares_[point * stride_];
    const uint16_t* const never = never_.data();
    const size_t count = never_.size(), ahead = 2 * stride_;
    own[point] = kNever;
    for (size_t at = 0; at < count; at += kLanes<uint16_t>) {
      __builtin_prefetch(own + ahead + at);
      store(own + at, load(own + at) | load(never + at));
    }
    return {own, count};
  }

  // An entry is about the square of a distance in this unit, unless it is in an outlier's row.
  float unit() const { return unit_; }
  bool is_outlier(size_t point) const { return never_[point]; }

 private:
  static constexpr size_t kPanel = 2 * kLanes<uint16_t>, kSide = 8, kLine = kLineBytes / 2;
  static constexpr float kLargest = 63, kOutlier = 2;

  // A point that is far longer than most is pulled in, so that it does not blur the others.
  void quantise(Matrix<float> points, size_t rows) {
    // Rounding adds about a twelfth to each column's square.
    const float longest = std::sqrt(larger(124.0f * 124 - float(pairs_) / 5, 1e3f));
    centre(points);
    sizes_.resize(count_);
    for (size_t point = 0; point < count_; ++point) {
      f32v squares{}, largest{};
      for (size_t at = 0; at < points.columns; at += kLanes<float>) {
        const f32v some = load(points[point] + at);
        squares += some * some, largest = larger(largest, magnitude(some));
      }
      sizes_[point] =
          larger(std::sqrt(reduce(squares)) / longest, reduce(largest, larger) / kLargest);
    }
    std::vector<float> ranked = sizes_;
    std::ranges::nth_element(ranked, ranked.begin() + count_ * 3 / 4);
    unit_ = larger(smaller(std::ranges::max(sizes_), kOutlier * ranked[count_ * 3 / 4]), 1e-18f);
    byte_stride_ = padded<uint32_t>(larger(pairs_, points.columns / 2));
    pairs_twice_.resize(larger(pairs_twice_.size(), rows * byte_stride_));
    norms_.resize(rows), never_.resize(count_);
    for (size_t point = 0; point < count_; ++point) {
      const float unit = larger(unit_, sizes_[point]);
      norms_[point] = round(points.at(point), 1 / unit, &pairs_twice_[point * byte_stride_]);
      never_[point] = unit > unit_ ? kNever : 0;
    }
  }

  // An outlier drags a sample's mean away, so it is taken again without the furthest quarter.
  void centre(Matrix<float> points) {
    std::vector<std::pair<float, const float*>> sample;
    for (size_t point = 0; point < points.rows; point += points.rows / 32 + 1)
      sample.emplace_back(0, points[point]);
    const auto average = [&](size_t count) {
      const float* const first = sample[0].second;
      mean_.resize(points.columns);
      for (size_t at = 0; at < points.columns; at += kLanes<float>) {
        f32v sum{};
        for (const auto& each : std::span(sample).first(count))
          sum += load(each.second + at) - load(first + at);
        store(&mean_[at], load(first + at) + sum / float(count));
      }
    };
    average(sample.size());
    for (auto& [square, point] : sample) {
      f32v squares{};
      for (size_t at = 0; at < points.columns; at += kLanes<float>)
        squares += (load(point + at) - load(&mean_[at])) * (load(point + at) - load(&mean_[at]));
      square = reduce(squares);
    }
    std::ranges::sort(sample);
    average(sample.size() - sample.size() / 4);
    for (size_t point = 0; point < points.rows; ++point) {
      for (size_t at = 0; at < points.columns; at += kLanes<float>)
        store(points[point] + at, load(points[point] + at) - load(&mean_[at]));
    }
  }

  // Each word gets two bytes twice over, since only whole words are broadcast for free. The result
  // is the sum of the bytes' squares, modulo 2^16.
  [[gnu::noinline]] uint16_t round(std::span<const float> values, float factor,
                                   uint32_t* __restrict words) const {
    uint32_t norm = 0;
    for (size_t pair = 0, pairs = pairs_; pair < pairs; ++pair) {
      const int32_t low = int32_t(values[2 * pair] * factor + (kLargest + 1.5f));
      const int32_t high = int32_t(values[2 * pair + 1] * factor + (kLargest + 1.5f));
      words[pair] = uint32_t(low | high << 8) * 0x10001;
      norm += uint32_t(low * low + high * high);
    }
    return uint16_t(norm);
  }

  // Lays a panel's points across the lanes.
  void pack(size_t column) {
    panel_.resize(pairs_ * kPanel);
    for (size_t lane = 0; lane < kPanel; ++lane) {
      const uint32_t* const words = &pairs_twice_[(column + lane) * byte_stride_];
      for (size_t pair = 0; pair < pairs_; ++pair)
        panel_[pair * kPanel + lane] = uint16_t(words[pair]);
    }
  }

  void multiply(size_t row, size_t column) {
    constexpr size_t lanes = kLanes<uint16_t>, rows = kSide / 2;
    const size_t stride = byte_stride_;
    const uint32_t* words = &pairs_twice_[row * stride];
    u16v sums[rows][2] = {};
    for (const uint16_t *panel = panel_.data(), *const end = panel + pairs_ * kPanel; panel < end;
         panel += kPanel, ++words) {
      const u8v left = u8v(load(panel)), right = u8v(load(panel + lanes));
#pragma GCC unroll 4
      for (size_t at = 0; at < rows; ++at) {
        const u8v own = u8v(splat(words[at * stride]));
        sums[at][0] += pair_products(own, left), sums[at][1] += pair_products(own, right);
      }
    }
#pragma GCC unroll 8
    for (size_t at = 0; at < 2 * rows; ++at) {
      const size_t own = row + at / 2, other = column + at % 2 * lanes;
      store(&squares_[own * stride_ + other],
            load(&norms_[other]) + norms_[own] - (sums[at / 2][at % 2] << 1));
    }
  }

  // Copies a block of 8 by 8 across the diagonal.
  void mirror(size_t row, size_t column) {
    using Eight = Vector<uint16_t, 16>;
    Eight rows[kSide], mixed[kSide];
#pragma GCC unroll 8
    for (size_t at = 0; at < kSide; ++at)
      std::memcpy(&rows[at], &squares_[(row + at) * stride_ + column], sizeof(Eight));
#pragma GCC unroll 3
    for (int round = 0; round < 3; ++round) {
#pragma GCC unroll 4
      for (size_t at = 0; at < kSide / 2; ++at) {
        const Eight a = rows[at], b = rows[at + kSide / 2];
        mixed[2 * at] = __builtin_shufflevector(a, b, 0, 8, 1, 9, 2, 10, 3, 11);
        mixed[2 * at + 1] = __builtin_shufflevector(a, b, 4, 12, 5, 13, 6, 14, 7, 15);
      }
#pragma GCC unroll 8
      for (size_t at = 0; at < kSide; ++at) rows[at] = mixed[at];
    }
#pragma GCC unroll 8
    for (size_t at = 0; at < kSide; ++at)
      std::memcpy(&squares_[(column + at) * stride_ + row], &rows[at], sizeof(Eight));
  }

  size_t count_ = 0, pairs_ = 0, stride_ = 0, byte_stride_ = 0;
  float unit_ = 1;
  std::vector<float> sizes_;
  Aligned<float> mean_;
  Aligned<uint32_t> pairs_twice_;
  Aligned<uint16_t> norms_, never_, panel_, squares_;
};

}  // namespace nnsembed
