// Lower bounds on the Schatten norms of small real matrices, by decomposing many at once in
// float32.
//
// A square matrix has at least the norm of its symmetric part, and that at least the norm of its
// diagonal in any basis. For a symmetric one, the bound is close.
#pragma once

#include "spaces/eigenvalues.hpp"
#include "spaces/householder_lanes.hpp"
#include "spaces/rough_power.hpp"

namespace nnsembed {

class RoughSpectra {
 public:
  static constexpr size_t kLargestSide = 32;
  static constexpr double kLooseness = 1.007;

  struct Bound {
    double norm;
    size_t place;
  };

  [[gnu::noinline]] RoughSpectra(size_t side, double p)
      : side_(side),
        stride_(padded<float>(side * side)),
        power_(p),
        root_(1 / power_.p),
        rows_(kGroup * stride_),
        entries_(stride_),
        lanes_(side),
        batch_(side, float(5e-3 / smaller(p, 10.0))) {}

  // The entries lie row by row, in whole vectors, and their squares sum to `squares`.
  [[gnu::noinline]] void push(size_t place, const double* entries, double squares) {
    const double length = std::sqrt(squares), factor = 0.5 / length;
    float* const row = &rows_[waiting_ % kGroup * stride_];
    for (size_t at = 0; at < side_ * side_; at += kGroup) {
      const f64v high = at + kGroup / 2 < side_ * side_ ? load(entries + at + kGroup / 2) : f64v{};
      store(row + at, to_floats(load(entries + at) * factor, high * factor));
    }
    bounds_.push_back({length / kMargin, place});
    if (++waiting_ % kGroup == 0) reduce_group();
    if (waiting_ == EigenvalueBatch<float>::kCapacity) solve();
  }

  // Lowest first.
  std::span<const Bound> finish() {
    if (waiting_ % kGroup) reduce_group();
    if (waiting_) solve();
    std::ranges::sort(bounds_, {}, &Bound::norm);
    return bounds_;
  }

  void clear() { bounds_.clear(); }

 private:
  static constexpr size_t kGroup = kLanes<float>;
  static constexpr double kMargin = 1.002 * kRoughMargin;  // Rounding takes under a tenth of it.

  // Lanes with no new matrix have an old one, or zeros.
  [[gnu::noinline]] void reduce_group() {
    for (size_t first = 0; first < side_ * side_; first += kGroup) {
      f32v tile[kGroup];
#pragma GCC unroll 16
      for (size_t row = 0; row < kGroup; ++row) tile[row] = load(&rows_[row * stride_ + first]);
      transpose(tile);
#pragma GCC unroll 16
      for (size_t at = 0; at < kGroup; ++at) entries_[first + at] = tile[at];
    }
    lanes_.set_all(entries_.data());
    lanes_.reduce_all();
    for (size_t i = 0; i < side_; ++i) {
      batch_.set_group((waiting_ - 1) / kGroup, i, lanes_.diagonal(i), lanes_.link(i));
    }
  }

  [[gnu::noinline]] void solve() {
    batch_.solve();
    Bound* const bounds = &bounds_[bounds_.size() - waiting_];
    for (size_t first = 0; first < waiting_; first += kGroup) {
      const f32v norms = norms_of(first / kGroup);
      for (size_t at = first; at < smaller(first + kGroup, waiting_); ++at) {
        bounds[at].norm *= norms[at - first];
      }
    }
    batch_.clear();
    waiting_ = 0;
  }

  f32v norms_of(size_t group) const {
    f32v largest{}, total{};
    for (size_t i = 0; i < side_; ++i) {
      largest = larger(magnitude(batch_.read_group(group, i)), largest);
    }
    const f32v inverse = 1 / larger(largest, splat(1e-6f));
    for (size_t i = 0; i < side_; ++i) total += power_(batch_.read_group(group, i) * inverse);
    return power_.is_sum() ? largest * root_(total) : largest;
  }

  size_t side_, stride_, waiting_ = 0;
  RoughPower power_, root_;
  Aligned<float> rows_;
  std::vector<f32v> entries_;
  LaneHouseholder<float> lanes_;
  EigenvalueBatch<float> batch_;
  std::vector<Bound> bounds_;
};

}  // namespace nnsembed
