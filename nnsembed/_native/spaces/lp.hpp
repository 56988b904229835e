// True l_p distances. Most points are ruled out by a rough norm first.
#pragma once

#include <functional>

#include "spaces/bytes.hpp"
#include "spaces/metric.hpp"
#include "spaces/points.hpp"
#include "spaces/power.hpp"
#include "spaces/rough_power.hpp"

namespace nnsembed {

// Empty for the unweighted norm.
struct Weights {
  std::vector<double> values;
  std::vector<double> scales;  // Their p-th roots, which turn the weighted norm into the plain one.
  bool are_moderate = true;

  Weights(std::span<const double> given, double p) : values(given.begin(), given.end()) {
    for (const double weight : given) {
      scales.push_back(weight > 0 ? std::pow(weight, 1 / p) : 0);
      are_moderate &= weight == 0 || (0x1p-60 < weight && weight < 0x1p60);
    }
  }
};

class LpMetric final : public Metric {
 public:
  LpMetric(const Points& points, Matrix<const double> queries, double p, const Weights& weights,
           const std::optional<ByteNorm>& byte_norm)
      : points_(points),
        queries_(queries),
        p_(p),
        power_(p),
        rough_limit_(float(std::pow(kRoughMargin, power_.p))),
        weights_(weights),
        scales_(weights.scales),
        gaps_(padded<float>(points.width())) {
    if (!scales_.empty() || points.width() < kLanes<float>) return;
    if (points.dtype() == Dtype::kFloat32) floats_ = NarrowQueries<float>(queries);
    if ((byte_norm_ = byte_norm)) bytes_ = NarrowQueries<uint8_t>(queries);
  }

  void measure(size_t query, std::span<const int32_t> rows, Sink& sink) override {
    const double* const wide = queries_.at(query).data();
    const float* const floats = floats_[query];
    const uint8_t* const bytes = bytes_[query];
    points_.for_each(rows, [&](size_t place, int32_t row) {
      if (bytes) {
        const uint8_t largest = byte_norm_->subtract(points_.as<uint8_t>(row), bytes);
        if (largest > sink.limit || byte_norm_->exceeds(sink.limit)) return;
        if (const auto norm = byte_norm_->norm(largest)) return report(sink, place, *norm, largest);
      }
      if (floats && is_beyond(points_.as<float>(row), floats, sink.limit)) return;
      const size_t count = subtract(row, wide);
      // The cheaper test comes first.
      const auto is_roughly_beyond = [&] {
        return !floats && count > kLanes<float> && is_beyond(sink.limit);
      };
      if (!power_.is_fitted() && is_roughly_beyond()) return;
      const double largest = largest_of(gaps_.data(), count);
      if (largest > sink.limit * kProofMargin) return;
      if (power_.is_fitted() && is_roughly_beyond()) return;
      if (!scales_.empty() && weights_.are_moderate && is_whole(p_) && has_room(largest, p_)) {
        return sink.take(place, weighted_norm(row, wide, count), kError);
      }
      report(sink, place, norm_of(gaps_.data(), count, largest, p_), largest);
    });
  }

 private:
  static constexpr double kError = 0x1p-50;  // A norm may differ by a few ulps from a user's own.

  // A lone gap is exact.
  static void report(Sink& sink, size_t place, double norm, double largest) {
    sink.take(place, norm, norm == largest ? 0 : kError);
  }

  // With no root of a weight in it, so that whole numbers keep their exact ties.
  double weighted_norm(int32_t row, const double* query, size_t count) {
    points_.subtract(row, query, gaps_.data());
    for (size_t at = 0; at < scales_.size(); ++at)
      gaps_[at] = scales_[at] > 0 ? std::abs(gaps_[at]) : 0;
    raise(gaps_.data(), count, p_);
    for (size_t at = 0; at < scales_.size(); ++at) gaps_[at] *= weights_.values[at];
    return root(careful_sum(gaps_.data(), count, largest_of(gaps_.data(), count), std::identity()),
                p_);
  }

  // Returns the count of gaps, in whole vectors.
  size_t subtract(int32_t row, const double* query) {
    points_.subtract(row, query, gaps_.data());
    for (size_t at = 0; at < scales_.size(); ++at) {
      gaps_[at] = scales_[at] > 0 ? gaps_[at] * scales_[at] : 0;
    }
    return (points_.width() + kLanes<double> - 1) / kLanes<double> * kLanes<double>;
  }

  // From gaps(at), the vector of gaps at that column as shares of the limit. Columns past the last
  // whole vector are left out, which only shortens the norm.
  bool exceeds_one(size_t count, auto gaps) const {
    return power_.visit([&](auto power) { return exceeds_one(count, gaps, power); });
  }

  template <class Power>
  bool exceeds_one(size_t count, auto gaps, Power power) const {
    constexpr size_t lanes = kLanes<float>, stretch = 32 * lanes;
    float total = 0;
    for (size_t at = 0; at + lanes <= smaller(count, kLongestRoughSum);) {
      f32v even{}, odd{};
      const size_t end = smaller(count, at + stretch);
      for (; at + 2 * lanes <= end; at += 2 * lanes) {
        even = Power::join(even, power(gaps(at)));
        odd = Power::join(odd, power(gaps(at + lanes)));
      }
      for (; at + lanes <= end; at += lanes) even = Power::join(even, power(gaps(at)));
      total = Power::join(total, reduce(Power::join(even, odd), Power::join));
      if (total > rough_limit_) return true;
    }
    return false;
  }

  bool is_beyond(const float* point, const float* query, double limit) const {
    if (!(limit < 1e30)) return false;
    const float factor = float(1 / larger(limit, 1e-30));
    return exceeds_one(points_.width(),
                       [=](size_t at) { return (load(point + at) - load(query + at)) * factor; });
  }

  bool is_beyond(double limit) const {
    if (!(limit < 1e300)) return false;
    const double factor = 1 / larger(limit, 1e-300), *const gaps = gaps_.data();
    return exceeds_one(gaps_.size(), [=](size_t at) {
      return to_floats(load(gaps + at) * factor, load(gaps + at + kLanes<double>) * factor);
    });
  }

  static constexpr size_t kLongestRoughSum = 1 << 19;  // Its rounding stays within the margin.

  const Points& points_;
  Matrix<const double> queries_;
  double p_;
  RoughPower power_;
  float rough_limit_;
  const Weights& weights_;
  std::span<const double> scales_;
  Aligned<double> gaps_;
  NarrowQueries<float> floats_;
  NarrowQueries<uint8_t> bytes_;
  std::optional<ByteNorm> byte_norm_;
};

}  // namespace nnsembed
