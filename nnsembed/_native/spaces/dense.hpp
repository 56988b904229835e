// One real or complex matrix, laid out for products.
#pragma once

#include "multiply.hpp"
#include "spaces/complex.hpp"
#include "spaces/power.hpp"

namespace nnsembed {

// The matrix was divided by `unit`, a power of two, and its squares now sum to `squares`.
struct Scaling {
  double unit, squares;
};

// A row is whole vectors, and a complex entry is a pair of doubles. The solvers want it tall.
template <class Number>
class Dense {
  static constexpr size_t kPair = kParts<Number>;

 public:
  Dense() = default;
  [[gnu::noinline]] Dense(size_t rows, size_t columns)
      : rows_(rows),
        columns_(columns),
        stride_(stride_for(columns * kPair)),
        values_(padded<double>(rows * stride_)) {}

  size_t rows() const { return rows_; }
  size_t columns() const { return columns_; }
  bool has_padding() const { return stride_ != columns_ * kPair; }
  Matrix<double> reals() { return {values_.data(), rows_, stride_}; }
  Matrix<const double> reals() const { return {values_.data(), rows_, stride_}; }

  Number operator()(size_t row, size_t column) const {
    const double* const parts = reals()[row] + column * kPair;
    if constexpr (kIsComplex<Number>) {
      return {parts[0], parts[1]};
    } else {
      return parts[0];
    }
  }

  void set(size_t row, size_t column, Number value) {
    double* const parts = reals()[row] + column * kPair;
    parts[0] = real_part(value);
    if constexpr (kIsComplex<Number>) parts[1] = value.im;
  }

  // From or to entries that lie row by row. Those of a wide matrix are transposed.
  [[gnu::noinline]] void read(const double* entries, bool is_wide) {
    const size_t width = columns_ * kPair, whole = width / kLanes<double> * kLanes<double>;
    if (is_wide || width < kLanes<double>) {
      return match(is_wide, [&](size_t own, size_t other) { values_[own] = entries[other]; });
    }
    // A last vector that overlaps the one before is quicker than a tail of single numbers.
    for (size_t row = 0; row < rows_; ++row, entries += width) {
      double* const own = reals()[row];
      for (size_t at = 0; at < whole; at += kLanes<double>) store(own + at, load(entries + at));
      store(own + width - kLanes<double>, load(entries + width - kLanes<double>));
    }
  }
  [[gnu::noinline]] void write(double* entries, bool is_wide, double factor) const {
    match(is_wide, [&](size_t own, size_t other) { entries[other] = values_[own] * factor; });
  }

  double sum_of_squares() const {
    return fold(values_.data(), values_.size(), [](f64v x) { return x * x; });
  }

  // The real part of the trace of this* other.
  double inner_product(const Dense& other) const {
    f64v sum{};
    for (size_t at = 0; at < values_.size(); at += kLanes<double>) {
      sum += load(&values_[at]) * load(&other.values_[at]);
    }
    return reduce(sum);
  }

  // Leaves room for sixteenth powers. The unit is 0 for a zero matrix, and inf for an infinite one.
  [[gnu::noinline]] Scaling bring_into_range() {
    const double squares = sum_of_squares();
    if (1e-30 < squares && squares < 1e30) return {1, squares};
    const double largest = largest_of(values_.data(), values_.size());
    if (largest == 0 || largest == kInfinity) return {largest, largest};
    const double unit = std::ldexp(1.0, std::ilogb(largest));
    divide(values_.data(), values_.size(), unit);
    return {unit, sum_of_squares()};
  }

  // The sign of the first number that is not zero.
  double leading_sign() const {
    const auto first = std::ranges::find_if(values_, [](double x) { return x != 0; });
    return first != values_.end() && *first < 0 ? -1 : 1;
  }

  // Whether no entry's squared distance from its mirror image's conjugate exceeds `tolerance`.
  bool is_hermitian(double tolerance) const {
    bool is_skewed = rows_ != columns_;
    for (size_t i = 0; i < rows_ && !is_skewed; ++i) {
      for (size_t j = 0; j < i + kIsComplex<Number>; ++j) {
        const Number skew = (*this)(j, i) - conjugate((*this)(i, j));
        is_skewed |= !(inner(skew, skew) <= tolerance);
      }
    }
    return !is_skewed;
  }

  // An entry of this + this*.
  Number twice_hermitian_part(size_t row, size_t column) const {
    return (*this)(row, column) + conjugate((*this)(column, row));
  }

  void set_to_adjoint(const Dense& other) {
    for (size_t i = 0; i < rows_; ++i) {
      for (size_t j = 0; j < columns_; ++j) set(i, j, conjugate(other(j, i)));
    }
  }

  // The real matrix that multiplies a row of pairs as this does a row of complex numbers.
  Matrix<const double> as_real(Aligned<double>& scratch) const {
    if constexpr (kIsComplex<Number>) {
      scratch.assign(2 * rows_ * stride_, 0);
      const Matrix<double> doubled{scratch.data(), 2 * rows_, stride_};
      for (size_t i = 0; i < rows_; ++i) {
        for (size_t at = 0; at < 2 * columns_; ++at) {
          doubled[2 * i][at] = reals()[i][at];
          doubled[2 * i + 1][at] = at % 2 ? reals()[i][at - 1] : -reals()[i][at + 1];
        }
      }
      return {doubled.data, doubled.rows, doubled.columns};
    }
    return reals();
  }

  // gram = this* this. Either of `gram` and `scratch` may start empty.
  [[gnu::noinline]] void form_gram(Dense& gram, Aligned<double>& scratch) const {
    if (gram.rows_ != columns_) gram = Dense(columns_, columns_);
    if constexpr (kIsComplex<Number>) {
      scratch.resize(2 * columns_ * stride_);
      const Matrix<double> parts{scratch.data(), 2 * columns_, stride_};
      multiply_lower_gram(reals(), parts);
      for (size_t i = 0; i < columns_; ++i) {
        const double *const re = parts[2 * i], *const im = parts[2 * i + 1];
        for (size_t j = 0; j < i; ++j) {
          const Number entry{re[2 * j] + im[2 * j + 1], re[2 * j + 1] - im[2 * j]};
          gram.set(i, j, entry);
          gram.set(j, i, conjugate(entry));
        }
        gram.set(i, i, {re[2 * i] + im[2 * i + 1], 0});
      }
    } else if (columns_ < kLeastMirroredSide) {
      multiply(Transposed<double>{reals()}, reals(), gram.reals());
    } else {
      multiply_lower_gram(reals(), gram.reals());
      for (size_t i = 0; i < columns_; ++i) {
        for (size_t j = 0; j < i; ++j) gram.set(j, i, gram(i, j));
      }
    }
  }

 private:
  static constexpr size_t kLeastMirroredSide = 32;  // Below it, copying is slower than multiplying.
  static constexpr size_t kBandRows = 32;           // Transposed together, while they are in cache.

  // Rows a multiple of a kilobyte apart would crowd into a few sets of the cache.
  static size_t stride_for(size_t width) {
    const size_t stride = vectors_for(width) * kLanes<double>;
    return stride % 128 ? stride : stride + padded<double>(1);
  }

  template <class Visit>
  void match(bool is_wide, Visit visit) const {
    const size_t rows = rows_, columns = columns_, stride = stride_, width = columns * kPair;
    if (!is_wide) {
      for (size_t row = 0; row < rows; ++row) {
        for (size_t at = 0; at < width; ++at) visit(row * stride + at, row * width + at);
      }
      return;
    }
    for (size_t first = 0; first < rows; first += kBandRows) {
      for (size_t at = 0; at < width; ++at) {
        const size_t start = at / kPair * rows * kPair + at % kPair;
        for (size_t row = first; row < smaller(rows, first + kBandRows); ++row) {
          visit(row * stride + at, start + row * kPair);
        }
      }
    }
  }

  size_t rows_ = 0, columns_ = 0, stride_ = 0;
  Aligned<double> values_;
};

// A power of two within a factor of two of `size`, a positive normal number.
inline double power_of_two_below(double size) {
  return std::bit_cast<double>(std::bit_cast<uint64_t>(size) >> 52 << 52);
}

}  // namespace nnsembed
