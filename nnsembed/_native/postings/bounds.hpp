// Lower bounds from one query to all sparse rows, read off the postings of its columns. Each kind
// then offers the rows, in order, that it cannot rule out.
#pragma once

#include <bit>

#include "lowest.hpp"
#include "postings/postings.hpp"
#include "spaces/nearest.hpp"
#include "spaces/rough_power.hpp"

namespace nnsembed {

// Beyond it, powers would leave float32, and the largest gap is nearly the norm.
constexpr double kLargestSummedPower = 12;

// The p-th power of a distance is the sum of both rows' powers, corrected on the columns that they
// share. Those terms cancel, so each row's own counts a little less than it should.
class PowerSums {
 public:
  static double loss(RoughPower power, size_t terms) {
    const double p = power.p;
    const double rounding = 4 * larger(p, 1.0) * std::pow(0x1p-23, smaller(p, 1.0));
    const double raising = power.is_fitted() ? 5e-3 * larger(p, 1.0) : 0;
    return smaller(rounding + raising + 0x1p-21 * double(terms), 1.0);
  }

  // Padded with infinities.
  static Aligned<float> of_rows(const SparseRows& points, const Postings& postings,
                                RoughPower power) {
    std::vector<double> sums(points.size());
    for (size_t first = 0; first < postings.rows.size(); first += kLanes<float>) {
      const f32v terms = power(load(&postings.values[first]));
      for (size_t at = first; at < smaller(first + kLanes<float>, postings.rows.size()); ++at) {
        sums[postings.rows[at]] += terms[at - first];
      }
    }
    Aligned<float> own(padded<float>(sums.size()), float(kInfinity));
    for (size_t row = 0; row < sums.size(); ++row) {
      own[row] = float(sums[row] * (1 - loss(power, points.columns.at(row).size())));
    }
    return own;
  }

  PowerSums(const Postings& postings, SparseNorm norm, const Aligned<float>& own, size_t count)
      : postings_(postings), norm_(norm), power_(norm.p), own_(own), sums_(own), count_(count) {}

  // Returns how many postings it read.
  int64_t search(const SparseRows& queries, size_t query, Nearest& nearest) {
    int64_t read = 0;
    double total = 0;
    queries.for_each(query, [&](int32_t column, double value) {
      const float scaled = postings_.in_units(norm_.scaled(column, value));
      const Postings::Range range = postings_.of(column);
      total += correct(range, scaled);
      read += int64_t(range.end - range.first);
    });
    shorten_radius(query, float(smaller(total, 1e30)), nearest);
    const double share = loss(power_, queries.columns.at(query).size());
    // What float32 loses near zero, or a rough power floors, on each column that may be shared.
    const double underflow = 1e-20 + 4 * double(queries.columns.at(query).size()) *
                                         std::pow(0x1p-120, smaller(power_.p, 1.0));
    // A query far beyond the points may overflow, and then rules nothing out.
    const auto threshold = [&] {
      const double whole = std::pow(nearest.limit / postings_.unit, power_.p);
      const double room = whole * (1 + 2 * share) - total * (1 - share) + underflow;
      const bool is_sound = share < 0.3 && total < 1e25 && room < 1e30;
      return is_sound ? float(room + 1e-6 * std::abs(room)) : float(kInfinity);
    };
    float limit = threshold();
    for (size_t first = 0; first < sums_.size(); first += kLanes<float>) {
      const uint32_t open = sign_bits(~(load(&sums_[first]) > limit));
      store(&sums_[first], load(&own_[first]));
      if (!open) continue;
      for (uint32_t bits = open; bits; bits &= bits - 1) {
        const int32_t row = int32_t(first + std::countr_zero(bits));
        if (size_t(row) < count_ && nearest.filter().admits(row)) nearest.consider({&row, 1});
      }
      limit = threshold();
    }
    return read;
  }

 private:
  // To that of the rows with the lowest sums. Or the many rows that share no column with a query,
  // which may all but tie, would be measured until enough better ones had come.
  void shorten_radius(size_t query, float total, Nearest& nearest) {
    if (nearest.k() > count_ / 16) return;
    Lowest lowest(nearest.k());
    promising_.clear();
    const auto score_of = [&](int32_t row) { return larger(sums_[row] + total, 0.0f); };
    for (size_t first = 0; first < sums_.size(); first += kLanes<float>) {
      uint32_t bits = sign_bits(larger(load(&sums_[first]) + total, f32v{}) < lowest.kth());
      for (; bits; bits &= bits - 1) {
        const int32_t row = int32_t(first + std::countr_zero(bits));
        if (size_t(row) >= count_ || !nearest.filter().admits(row)) continue;
        lowest.insert(score_of(row));
        promising_.push_back(row);
      }
    }
    std::erase_if(promising_, [&](int32_t row) { return score_of(row) > lowest.kth(); });
    const double radius = nearest.limit;
    nearest.consider(promising_);
    nearest.start(query, smaller(radius, nearest.limit * kProofMargin));
  }

  // Returns the power of `value`.
  float correct(Postings::Range range, float value) {
    const float own = power_(splat(value))[0];
    float* __restrict const sums = sums_.data();
    const int32_t* const rows = postings_.rows.data();
    constexpr size_t kRun = 256;
    alignas(kLineBytes) float terms[kRun];
    for (size_t first = range.first; first < range.end; first += kRun) {
      const size_t count = smaller(kRun, range.end - first);
      power_.visit([&](auto power) {
        for (size_t at = 0; at < count; at += kLanes<float>) {
          const f32v others = load(&postings_.values[first + at]);
          store(terms + at, power(others - value) - power(others) - own);
        }
      });
#pragma GCC unroll 8
      for (size_t at = 0; at < count; ++at) sums[rows[first + at]] += terms[at];
    }
    return own;
  }

  const Postings& postings_;
  SparseNorm norm_;
  RoughPower power_;
  const Aligned<float>& own_;
  Aligned<float> sums_;
  std::vector<int32_t> promising_;
  size_t count_;
};

// No norm is below a row's largest gap. That is at least the gap on any shared column, the query's
// largest value among the columns that the row lacks, and the row's own if the query lacks that.
class LargestGaps {
 public:
  struct Top {
    double size = 0;
    int32_t column = kNone;
  };

  static std::vector<Top> of_rows(const SparseRows& points, SparseNorm norm) {
    std::vector<Top> tops(points.size());
    for (size_t row = 0; row < points.size(); ++row) {
      points.for_each(row, [&](int32_t column, double value) {
        const double size = std::abs(norm.scaled(column, value));
        if (size > tops[row].size) tops[row] = {size, column};
      });
    }
    return tops;
  }

  LargestGaps(const Postings& postings, SparseNorm norm, const std::vector<Top>& tops)
      : postings_(postings), norm_(norm), tops_(tops), shared_(tops.size()) {}

  int64_t search(const SparseRows& queries, size_t query, Nearest& nearest) {
    entries_.clear();
    queries.for_each(query, [&](int32_t column, double value) {
      const double scaled = norm_.scaled(column, value);
      entries_.push_back({std::abs(scaled), postings_.in_units(scaled), column});
    });
    std::ranges::stable_sort(entries_, std::greater(), &Entry::size);
    int64_t read = 0;
    for (uint32_t rank = 0; const Entry& entry : entries_) {
      const auto [first, end] = postings_.of(entry.column);
      for (size_t at = first; at < end; ++at) {
        Shared& shared = shared_[postings_.rows[at]];
        shared.gap = larger(shared.gap, std::abs(postings_.values[at] - entry.value));
        shared.leading += shared.leading == rank;
      }
      read += int64_t(end - first), ++rank;
    }
    entries_.push_back({0, 0, kNone});
    const std::span<const int32_t> columns = queries.columns.at(query);
    for (int32_t row = 0; row < int32_t(shared_.size()); ++row) {
      // Ties are the rule here, and a later row loses them.
      const auto rules_out = [&](double bound) {
        return nearest.is_full() ? bound >= nearest.limit : bound > nearest.limit * kProofMargin;
      };
      const Shared shared = std::exchange(shared_[row], {});
      if (rules_out(entries_[shared.leading].size)) continue;
      if (rules_out((shared.gap * (1 - 1e-6) - 1e-6) * postings_.unit)) continue;
      const Top top = tops_[row];
      if (rules_out(top.size) && !std::ranges::binary_search(columns, top.column)) continue;
      if (nearest.filter().admits(row)) nearest.consider({&row, 1});
    }
    return read;
  }

 private:
  struct Entry {
    double size;
    float value;
    int32_t column;
  };

  struct Shared {
    float gap = 0;
    uint32_t leading = 0;  // How many of the query's largest entries the row has columns for.
  };

  const Postings& postings_;
  SparseNorm norm_;
  const std::vector<Top>& tops_;
  std::vector<Shared> shared_;
  std::vector<Entry> entries_;
};

}  // namespace nnsembed
