// True Schatten-p distances.
#pragma once

#include "spaces/metric.hpp"
#include "spaces/points.hpp"
#include "spaces/rough_spectra.hpp"
#include "spaces/schatten_bounds.hpp"
#include "spaces/spectra.hpp"

namespace nnsembed {

// `Number` is the queries' type. Real points may meet complex queries.
template <class Number>
class SchattenMetric final : public Metric {
 public:
  SchattenMetric(const Points& points, Matrix<const double> queries, double p, size_t rows,
                 size_t columns)
      : points_(points),
        queries_(queries),
        p_(p),
        side_(smaller(rows, columns)),
        is_wide_(rows < columns),
        has_closed_form_(p <= kLargestClosedForm && is_whole(p / 2)),
        power_steps_(p > 4 && side_ > kLargestSideWithoutSteps ? kPowerSteps : 0),
        frobenius_floor_(std::pow(side_, smaller(0.0, 1 / p - 0.5))),
        nuclear_floor_(std::pow(side_, 1 / p - 1) * (1 - kGramLoss)),
        skew_share_(4 * kSkewEffect * kSkewEffect / std::pow(side_, 3)),
        difference_(larger(rows, columns), side_),
        is_direct_(!is_wide_ && !difference_.has_padding()),
        flat_(is_direct_ ? 0 : 1, rows * columns),
        spectra_(side_, p) {
    if (points.dtype() == Dtype::kFloat32 && queries.columns == points.width() &&
        points.width() <= kLongestRoughSum) {
      floats_ = NarrowQueries<float>(queries);
    }
  }

  void measure(size_t query, std::span<const int32_t> rows, Sink& sink) override {
    aim(queries_.at(query).data());
    const float* const floats = floats_[query];
    const bool is_rough_first = suits_rough_spectra(rows.size(), sink);
    if (is_rough_first && !rough_) rough_.emplace(side_, p_);
    points_.for_each(rows, [&](size_t place, int32_t row) {
      if (!(floats && is_beyond(points_.as<float>(row), floats, sink.limit))) {
        measure_one(row, place, sink, is_rough_first);
      }
      if (is_rough_first && (place + 1) % kBoundedTogether == 0) measure_bounded(rows, sink);
    });
    if (is_rough_first) measure_bounded(rows, sink);
    flush(sink);
  }

 private:
  static constexpr double kLargestClosedForm = 12;  // Three products reach no further.
  // Dropping a skew part K changes a norm by a share of at most sqrt(side) |K|_2 / |difference|_2.
  static constexpr double kSkewEffect = 1e-9;
  // On sides up to this, power steps reject little that the moments do not, and cost as much.
  static constexpr size_t kLargestSideWithoutSteps = 16;
  static constexpr size_t kLongestRoughSum = 1 << 14;  // Its rounding stays within 0.002.
  static constexpr int kPowerSteps = 8;  // Together, still a small part of a decomposition.
  static constexpr size_t kFewestBounded = 8, kBoundedTogether = 256;  // Rows, by `rough_`.

  // Keeps the 43 bits that a decomposition gets right, so that equal distances compare equal, and a
  // distance of exactly 2 is not 1.9999999999999998.
  static void report(Sink& sink, size_t place, double distance) {
    constexpr uint64_t dropped = 0x1ff;
    const uint64_t bits = (std::bit_cast<uint64_t>(distance) + dropped / 2 + 1) & ~dropped;
    const double rounded = std::bit_cast<double>(bits);
    sink.take(place, distance < 0x1p-1022 || rounded == kInfinity ? distance : rounded, 0x1p-42);
  }

  // By the Frobenius norm in float32. Entries past the last whole vector are left out.
  bool is_beyond(const float* point, const float* query, double limit) const {
    if (!(1e-30 < limit && limit < 1e30)) return false;
    const float factor = float(frobenius_floor_ / limit);
    f32v squares{};
    for (size_t at = 0, width = points_.width(); at + kLanes<float> <= width; at += kLanes<float>) {
      const f32v gaps = (load(point + at) - load(query + at)) * factor;
      squares += gaps * gaps;
    }
    return reduce(squares) > 1.002f;
  }

  void aim(const double* query) {
    query_ = query;
    if (queries_.columns == points_.width()) return;
    real_parts_.resize(points_.width());
    for (size_t at = 0; at < points_.width(); ++at) real_parts_[at] = query[2 * at];
  }

  // Where nothing cheaper does as well, most rows may be ruled out, and the query's first row
  // suggests that the differences are symmetric.
  bool suits_rough_spectra(size_t rows, const Sink& sink) const {
    if (kIsComplex<Number> || has_closed_form_ || power_steps_ ||
        side_ > RoughSpectra::kLargestSide || side_ * side_ != points_.width() ||
        rows < kFewestBounded || (sink.limit == kInfinity && rows / 2 < sink.wanted)) {
      return false;
    }
    double skew = 0, size = 0;
    for (size_t i = 1; i < side_; ++i) {
      skew += std::abs(query_[i] - query_[i * side_]), size += std::abs(query_[i]);
    }
    return skew <= 1e-4 * size;
  }

  // The likely answers come first, and their distances then rule out the rest.
  void measure_bounded(std::span<const int32_t> rows, Sink& sink) {
    const std::span<const RoughSpectra::Bound> bounds = rough_->finish();
    double likely = kInfinity;
    if (sink.wanted <= bounds.size()) {
      likely = bounds[sink.wanted - 1].norm * RoughSpectra::kLooseness;
    }
    for (const auto [norm, place] : bounds) {
      if (norm > likely) flush(sink), likely = kInfinity;
      if (norm > sink.limit) break;
      measure_one(rows[place], place, sink, false);
    }
    flush(sink);
    rough_->clear();
  }

  // Each stage costs several times the one before, and may settle the matter.
  void measure_one(int32_t row, size_t place, Sink& sink, bool is_rough_first) {
    Dense<Number>& entries = is_direct_ ? difference_ : flat_;
    subtract(row, entries.reals().data);
    const auto [unit, m2] = entries.bring_into_range();
    if (unit == 0 || unit == kInfinity) return report(sink, place, unit);
    if (p_ == 2) return report(sink, place, unit * std::sqrt(m2));
    // A subnormal limit has been rounded by more than the margin.
    const double limit = larger(sink.limit, 1e-316) / unit * kProofMargin;
    if (std::sqrt(m2) * frobenius_floor_ > limit) return;

    const bool is_limited = limit < kInfinity, is_deferred = is_rough_first && unit == 1;
    if (is_deferred && !is_limited) return rough_->push(place, entries.reals().data, m2);
    if (!is_direct_) difference_.read(flat_.reals().data, is_wide_);
    if (p_ < 2 && diagonal_sum(difference_) * nuclear_floor_ > limit) return;
    if (p_ > 2 && m2 > limit * limit && power_method_.exceeds(difference_, limit, power_steps_)) {
      return;
    }

    has_gram_ = false;
    if (has_closed_form_) {
      const double m4 = gram().sum_of_squares();
      if (p_ == 4) return report(sink, place, unit * root(m4, 4));
      if (bound_from_moments(m2, m4, side_, p_) > limit) return;
      return report(sink, place, unit * root(trace_of_power(), p_));
    }
    if (is_limited && payoff_.is_worth_trying() && payoff_.note(gram_exceeds(m2, limit))) return;
    if (is_deferred) return rough_->push(place, entries.reals().data, m2);

    waiting_[spectra_.size()] = {place, unit};
    if (difference_.is_hermitian(skew_share_ * m2)) {
      spectra_.push_hermitian(difference_, m2);
    } else if (is_limited && !has_gram_ && gram_exceeds(m2, limit)) {
      return;
    } else {
      spectra_.push_general(difference_, gram(), m2);
    }
    if (spectra_.is_full()) flush(sink);
  }

  void flush(Sink& sink) {
    spectra_.flush([&](size_t matrix, double norm) {
      report(sink, waiting_[matrix].place, waiting_[matrix].unit * norm);
    });
  }

  void subtract(int32_t row, double* entries) {
    points_.subtract(row, real_parts_.empty() ? query_ : real_parts_.data(), entries);
    for (size_t at = real_parts_.size(); at--;) {
      entries[2 * at] = entries[at];
      entries[2 * at + 1] = -query_[2 * at + 1];
    }
  }

  const Dense<Number>& gram() {
    if (!std::exchange(has_gram_, true)) difference_.form_gram(gram_, scratch_);
    return gram_;
  }

  bool gram_exceeds(double m2, double limit) {
    const double m4 = gram().sum_of_squares(), square = limit * limit;
    if (bound_from_moments(m2, m4, side_, p_) > limit) return true;
    return power_steps_ && m4 > square * square &&
           power_method_.exceeds(gram_, square, power_steps_);
  }

  // The trace of G^(p/2), for the Gram matrix G and an even p above 4.
  double trace_of_power() {
    gram_.form_gram(second_power_, scratch_);
    if (p_ <= 8) return second_power_.inner_product(p_ == 6 ? gram_ : second_power_);
    second_power_.form_gram(fourth_power_, scratch_);
    return fourth_power_.inner_product(p_ == 10 ? gram_ : second_power_);
  }

  struct Waiting {
    size_t place;
    double unit;
  };

  const Points& points_;
  Matrix<const double> queries_;
  double p_;
  size_t side_;
  bool is_wide_, has_closed_form_, has_gram_ = false;
  int power_steps_;
  double frobenius_floor_, nuclear_floor_, skew_share_;
  const double* query_ = nullptr;
  NarrowQueries<float> floats_;
  Dense<Number> difference_;
  bool is_direct_;  // Whether the difference lies as the points do. If not, it starts as one row.
  Dense<Number> flat_, gram_, second_power_, fourth_power_;
  Aligned<double> real_parts_, scratch_;
  PowerMethod<Number> power_method_;
  Payoff payoff_;
  Spectra<Number> spectra_;
  std::optional<RoughSpectra> rough_;
  std::array<Waiting, Spectra<Number>::kCapacity> waiting_{};
};

}  // namespace nnsembed
