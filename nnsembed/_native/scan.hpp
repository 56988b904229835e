// The exact scan. One cheap test on the codes, the same for every p, rules out most points.
//
// The tangent to g^p at any g0 gives g^p >= p g0^(p-1) max(g - t, 0), with t = g0 (1 - 1/p). So a
// point is beyond distance r if the parts of its gaps that exceed t add up to more than
// r^p / (p g0^(p-1)). Those parts are what sticks out of a box around the query, which takes three
// instructions a vector to find. Clipping a code only shortens gaps, so it keeps the proof valid.
#pragma once

#include <array>

#include "lp_ruler.hpp"
#include "ranking.hpp"

namespace nnsembed {

// t and the allowance for the sum, in code units, for each unit of true distance.
struct BoxShape {
  double half_width, allowance;
};

template <class Code>
class Box {
 public:
  Box(std::span<const Code> centre, BoxShape shape)
      : centre_(centre), shape_(shape), low_(centre.size()), high_(centre.size()) {}

  void fit(double radius) {
    const double half_width = radius < kInfinity ? radius * shape_.half_width * kProofMargin : 1e30;
    const double allowance = radius < kInfinity ? radius * shape_.allowance * kSumMargin : 1e30;
    if constexpr (std::is_same_v<Code, float>) {
      allowance_ = float(smaller(allowance, 1e30));
      const float reach = float(smaller(half_width, 1e30)) + 1e-37f;
      for (size_t at = 0; at < centre_.size(); ++at) {
        const float extent = reach + std::abs(centre_[at]) * 0x1p-21f;  // Codes were rounded.
        low_[at] = centre_[at] - extent;
        high_[at] = centre_[at] + extent;
      }
    } else {
      allowance_ = int32_t(smaller(allowance, 2e9));
      const int extent = int(std::ceil(smaller(half_width, 255.0))) + 1;  // Codes were rounded.
      for (size_t at = 0; at < centre_.size(); ++at) {
        low_[at] = Code(larger(centre_[at] - extent, 0));
        high_[at] = Code(smaller(centre_[at] + extent, 255));
      }
    }
  }

  // Appends those of the first `count` vertices that the box cannot rule out. Three more follow.
  [[gnu::noinline]] void filter(Matrix<const Code> codes, const int32_t* vertices, size_t count,
                                std::vector<int32_t>& survivors) const {
    // With no allowance one line usually settles a row; otherwise it takes several.
    const size_t stride = allowance_ == 0 ? padded<Code>(1) : 256;
    const Code *const low = low_.data(), *const high = high_.data();
    for (size_t at = 0; at < count; at += 4) {
      const int32_t* const ids = vertices + at;
      const Code* const rows[4] = {codes[ids[0]], codes[ids[1]], codes[ids[2]], codes[ids[3]]};
      Vector<Sum, 16> totals{};
      size_t column = 0;
      do {
        Vector<Sum> sums[4] = {};
        const size_t end = smaller(column + stride, codes.columns);
        do {
#pragma GCC unroll 4
          for (int row = 0; row < 4; ++row) {
            for (size_t offset = 0; offset < padded<Code>(1); offset += kLanes<Code>) {
              const size_t part = column + offset;
              const Vector<Code> code = load(rows[row] + part);
              sums[row] +=
                  sum_gaps(code, smaller(larger(code, load(low + part)), load(high + part)));
            }
          }
        } while ((column += padded<Code>(1)) < end);
        totals += reduce_four(sums);
      } while (column < codes.columns && any(totals <= allowance_));
      if (!any(totals <= allowance_)) [[likely]]
        continue;
      for (size_t lane = 0; lane < 4 && at + lane < count; ++lane) {
        if (totals[lane] <= allowance_) survivors.push_back(ids[lane]);
      }
    }
  }

 private:
  static constexpr double kSumMargin = 1.01;  // Covers summing a long row in float32.
  using Sum = std::conditional_t<std::is_same_v<Code, float>, float, int32_t>;

  static i32v sum_gaps(u8v a, u8v b) { return gap_sums(a, b); }
  static f32v sum_gaps(f32v a, f32v b) { return gap(a, b); }

  std::span<const Code> centre_;
  BoxShape shape_;
  Aligned<Code> low_, high_;
  Sum allowance_ = 0;
};

// Offers every vertex with a row to each query's `nearest`, a cache-sized block at a time.
template <class Ruler, class Code>
void scan(Ruler& ruler, Matrix<const Code> codes, Lists groups, BoxShape shape,
          Matrix<const double> queries, Matrix<const Code> query_codes,
          std::span<Nearest> nearest) {
  constexpr size_t kBacklog = 48;  // Survivors wait for company, to fill the solver's lanes.
  const size_t block = std::clamp<size_t>(16384 / (codes.columns * sizeof(Code)), 16, 128);
  std::vector<Box<Code>> boxes;
  std::vector<std::vector<int32_t>> survivors(queries.rows);
  for (size_t query = 0; query < queries.rows; ++query) {
    boxes.emplace_back(query_codes.at(query), shape).fit(nearest[query].limit());
  }
  std::vector<int32_t> vertices;
  for (size_t next = 0; next < codes.rows;) {
    for (vertices.clear(); next < codes.rows && vertices.size() < block; ++next) {
      if (!groups.at(next).empty()) vertices.push_back(int32_t(next));
    }
    const size_t real = vertices.size();
    vertices.resize(real + 3);
    for (size_t query = 0; query < queries.rows; ++query) {
      boxes[query].filter(codes, vertices.data(), real, survivors[query]);
      if (survivors[query].size() < kBacklog && next < codes.rows) continue;
      const double before = nearest[query].limit();
      nearest[query].consider(ruler, queries[query], survivors[query]);
      survivors[query].clear();
      if (nearest[query].limit() < before) boxes[query].fit(nearest[query].limit());
    }
  }
}

}  // namespace nnsembed
