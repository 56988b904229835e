// Schatten norms by decomposition, several matrices at a time.
#pragma once

#include "spaces/eigenvalues.hpp"
#include "spaces/householder.hpp"

namespace nnsembed {

// Small singular values lose half their digits in the Gram matrix. Up to this side the loss stays
// under this share of any Schatten norm.
constexpr size_t kLargestGramSide = 64;
constexpr double kGramLoss = 3e-6;

// Which arithmetic a matrix gets depends on that matrix alone, never on the others in its batch.
template <class Number>
class Spectra {
 public:
  // `side` counts singular values.
  [[gnu::noinline]] Spectra(size_t side, double p)
      : side_(side),
        p_(p),
        is_gram_enough_(p >= 2 || side <= kLargestGramSide),
        lanes_(side <= kLargestLaneSide ? side : 0),
        batch_(is_gram_enough_ ? side : 2 * side, 1e-16 / p),
        values_(padded<double>(is_gram_enough_ ? side : 2 * side)) {}

  static constexpr size_t kCapacity = EigenvalueBatch<double>::kCapacity;

  size_t size() const { return size_; }
  bool is_full() const { return size_ == kCapacity; }

  // `squares` is the sum of the squared entries of the matrix whose norm is wanted.
  void push_hermitian(const Dense<Number>& matrix, double squares) {
    const double unit = power_of_two_below(std::sqrt(squares));
    // With one sign for A and -A, a distance is the same from either end.
    reduce(matrix, matrix.leading_sign() / unit);
    pending_[size_++] = {Values::kSigned, unit};
  }

  // The Gram matrix is quicker to reduce, and serves unless it has lost faint singular values.
  void push_general(const Dense<Number>& matrix, const Dense<Number>& gram, double squares) {
    const double unit = power_of_two_below(std::sqrt(squares)), factor = 1 / (unit * unit);
    pending_[size_] = {Values::kSquared, unit};
    if (is_gram_enough_) {
      reduce(gram, factor);
    } else {
      const double faint = kFaint * factor * std::sqrt(gram.sum_of_squares());
      if (!householder_.tridiagonalise(gram, factor / 2, faint)) {
        householder_.bidiagonalise(matrix, matrix.leading_sign() / unit);
        pending_[size_].values = Values::kDoubled;
      }
      enter(householder_.result());
    }
    ++size_;
  }

  // Calls take(number, norm) for the matrices in the order they came, and forgets them.
  template <class Take>
  void flush(Take take) {
    solve([&](size_t matrix) { take(matrix, norm(matrix)); });
  }

  // The same with take(number, eigenvalues, their unit), for positive definite matrices. With an
  // infinite p, each eigenvalue is exact to the rounding of the largest.
  template <class Take>
  void flush_eigenvalues(Take take) {
    solve([&](size_t matrix) {
      batch_.read(matrix, values_.data());
      take(matrix, std::span(values_).first(side_), pending_[matrix].unit);
    });
  }

 private:
  void solve(auto visit) {
    if (size_ == 0) return;
    if (side_ <= kLargestLaneSide && size_ % kLanes<double>) reduce_lanes(size_ % kLanes<double>);
    batch_.solve();
    for (size_t matrix = 0; matrix < size_; ++matrix) visit(matrix);
    batch_.clear();
    size_ = 0;
  }

  // Beyond this, a triangle in each lane outgrows the first cache, and one matrix alone is as
  // quick.
  static constexpr size_t kLargestLaneSide = kIsComplex<Number> ? 32 : 40;
  static_assert(kLargestLaneSide <= kLargestGramSide);
  static constexpr double kGramNoise = 2e-15;  // Of the largest eigenvalue; smaller ones are zero.
  static constexpr double kFaint = 1e-11;  // Of the largest too; its root is off by about 1e-11.

  enum class Values { kSigned, kSquared, kDoubled };  // What the eigenvalues make of the singular.

  struct Pending {
    Values values;
    double unit;
  };

  [[gnu::noinline]] void reduce(const Dense<Number>& matrix, double factor) {
    if (side_ > kLargestLaneSide) {
      householder_.tridiagonalise(matrix, factor / 2);
      return enter(householder_.result());
    }
    lanes_.set(size_ % kLanes<double>, matrix, factor / 2);
    if ((size_ + 1) % kLanes<double> == 0) reduce_lanes(kLanes<double>);
  }

  void reduce_lanes(size_t count) {
    lanes_.reduce(count);
    for (size_t i = 0; i < side_; ++i) {
      batch_.set_group(size_ / kLanes<double>, i, lanes_.diagonal(i), lanes_.link(i));
    }
  }

  void enter(const Tridiagonal& matrix) {
    for (size_t i = 0; i < matrix.diagonal.size(); ++i) {
      batch_.set(size_, i, matrix.diagonal[i], matrix.links[i]);
    }
  }

  double norm(size_t matrix) {
    const auto [kind, unit] = pending_[matrix];
    batch_.read(matrix, values_.data());
    double largest = largest_of(values_.data(), values_.size());
    if (kind == Values::kSquared) {
      for (double& value : values_) value = std::sqrt(value > kGramNoise * largest ? value : 0);
      largest = std::sqrt(largest);
    }
    const double whole = unit * norm_of(values_.data(), values_.size(), largest, p_);
    return kind == Values::kDoubled ? whole / root(2, p_) : whole;
  }

  size_t side_, size_ = 0;
  double p_;
  bool is_gram_enough_;
  LaneHouseholder<Number> lanes_;
  Householder<Number> householder_;
  EigenvalueBatch<double> batch_;
  Aligned<double> values_;
  std::array<Pending, kCapacity> pending_{};
};

}  // namespace nnsembed
