// The Mazur map of small matrices: U S V* goes to U f(S) V*.
#pragma once

#include "embeddings/mazur.hpp"
#include "spaces/eigenvectors.hpp"

namespace nnsembed {

// A skew part with this share of the Frobenius norm is rounding. It is far less than distances
// allow, as the map can magnify a change to its square root.
constexpr double kRoundingSkew = 2e-14;

// A Hermitian matrix maps its eigenvalues. Any other X goes to X g(X* X), with g(s^2) = f(s) / s.
template <class Number>
class MatrixMazur {
 public:
  MatrixMazur(size_t rows, size_t columns, double p, double q)
      : side_(smaller(rows, columns)),
        is_wide_(rows < columns),
        p_(p),
        q_(q),
        product_(larger(rows, columns), side_),
        matrices_(kLanes<double>, product_),
        functions_(kLanes<double>, Dense<Number>(side_, side_)),
        systems_(side_),
        spectrum_(padded<double>(side_)) {}

  // A matrix is not mapped if X* X has lost singular values that its image needs.
  void map(Matrix<const double> matrices, Matrix<double> images, std::span<bool> is_mapped) {
    for (size_t first = 0; first < matrices.rows; first += kLanes<double>) {
      const size_t count = smaller(kLanes<double>, matrices.rows - first);
      for (size_t lane = 0; lane < count; ++lane) enter(lane, matrices[first + lane]);
      systems_.solve(count);
      for (size_t lane = 0; lane < count; ++lane) is_mapped[first + lane] = map_spectrum(lane);
      systems_.compose(std::span(functions_).first(count));
      for (size_t lane = 0; lane < count; ++lane) write(lane, images[first + lane]);
    }
  }

 private:
  // Rounding alone gives these shares of the largest singular value: in X, and in X* X.
  static constexpr double kNoise = 1e-15, kGramNoise = 1e-8;
  // For p < q, a singular value with a smaller share could spoil the image's eighth digit.
  static constexpr double kLeastShare = 1e-6;

  struct Entered {
    bool is_hermitian;
    double unit,
        norm;  // The matrix was divided by the first, and for its solver by the second too.
  };

  void enter(size_t lane, const double* entries) {
    Dense<Number>& matrix = matrices_[lane];
    matrix.read(entries, is_wide_);
    const auto [unit, squares] = matrix.bring_into_range();
    const double norm = squares > 0 ? power_of_two_below(std::sqrt(squares)) : 1;
    const double skew = 2 * kRoundingSkew / side_;
    entered_[lane] = {matrix.is_hermitian(skew * skew * squares), unit, norm};
    if (entered_[lane].is_hermitian) return systems_.set(lane, matrix, 0.5 / norm);
    matrix.form_gram(functions_[lane], scratch_);
    systems_.set(lane, functions_[lane], 0.5 / (norm * norm));
  }

  bool map_spectrum(size_t lane) {
    const std::span<f64v> values = systems_.eigenvalues();
    const bool is_hermitian = entered_[lane].is_hermitian;
    for (size_t at = 0; at < side_; ++at) {
      const double value = values[at][lane];
      values[at][lane] = spectrum_[at] = is_hermitian ? value : std::sqrt(larger(value, 0.0));
    }
    const double largest = largest_of(spectrum_.data(), spectrum_.size());
    const double noise = largest * (is_hermitian ? kNoise : kGramNoise);
    bool is_accurate = true;
    for (size_t at = 0; at < side_; ++at) {
      is_accurate &= is_hermitian || p_ > q_ || spectrum_[at] >= kLeastShare * largest;
      // Under p > q a faint value's weight f(s) / s is small but not zero, and changes slowly.
      if (std::abs(spectrum_[at]) < noise) spectrum_[at] = is_hermitian ? 0 : noise;
    }
    mazur_spectrum(spectrum_, powers_, p_, q_);
    for (size_t at = 0; at < side_; ++at) {
      const double divisor = larger(double(values[at][lane]), noise) * entered_[lane].norm;
      values[at][lane] = is_hermitian || largest == 0 ? spectrum_[at] : spectrum_[at] / divisor;
    }
    return is_accurate;
  }

  void write(size_t lane, double* image) {
    const auto [is_hermitian, unit, norm] = entered_[lane];
    if (!is_hermitian)
      multiply(std::as_const(matrices_[lane]).reals(), functions_[lane].as_real(scratch_),
               product_.reals());
    const double degree = smaller(1.0, p_ / q_);
    (is_hermitian ? functions_[lane] : product_).write(image, is_wide_, std::pow(norm, degree));
    if (unit == 1) return;  // The two factors' product could overflow.
    const double factor = std::pow(unit, degree);
    for (size_t at = 0; at < product_.rows() * side_ * kParts<Number>; ++at) image[at] *= factor;
  }

  size_t side_;
  bool is_wide_;
  double p_, q_;
  Dense<Number> product_;
  std::vector<Dense<Number>> matrices_, functions_;
  std::array<Entered, kLanes<double>> entered_{};
  Eigensystems<Number> systems_;
  Aligned<double> spectrum_, powers_, scratch_;
};

}  // namespace nnsembed
