// The decompositions behind logarithms of matrices, and the affine-invariant distance.
#pragma once

#include "spaces/eigenvectors.hpp"
#include "spaces/points.hpp"
#include "spaces/spectra.hpp"

namespace nnsembed {

// Of each matrix's Hermitian part, in no order, with the eigenvectors as columns.
template <class Number>
void find_eigensystems(Matrix<const double> matrices, Matrix<double> values,
                       Matrix<double> vectors) {
  const size_t side = values.columns;
  Dense<Number> matrix(side, side);
  Eigensystems<Number> systems(side);
  for (size_t first = 0; first < matrices.rows; first += kLanes<double>) {
    const size_t count = smaller(kLanes<double>, matrices.rows - first);
    f64v units{}, norms{};  // Their product could overflow.
    for (size_t lane = 0; lane < count; ++lane) {
      matrix.read(matrices[first + lane], false);
      const auto [unit, squares] = matrix.bring_into_range();
      units[lane] = unit, norms[lane] = squares > 0 ? power_of_two_below(std::sqrt(squares)) : 1;
      systems.set(lane, matrix, 0.5 / norms[lane]);
    }
    systems.solve(count);
    for (size_t lane = 0; lane < count; ++lane) {
      for (size_t i = 0; i < side; ++i) {
        values[first + lane][i] = systems.eigenvalues()[i][lane] * norms[lane] * units[lane];
        for (size_t k = 0; k < side; ++k) matrix.set(i, k, systems.component(lane, i, k));
      }
      matrix.write(vectors[first + lane], false, 1);
    }
  }
}

// The eigenvalues of S B S*, in no order, for pairs of a factor S and a point B.
template <class Number>
void find_whitened_eigenvalues(Matrix<const double> factors, const Points& points,
                               Matrix<const int64_t> pairs, Matrix<double> eigenvalues) {
  const size_t side = eigenvalues.columns;
  Dense<Number> matrix(side, side), product = matrix, adjoint = matrix;
  Aligned<double> entries(points.width()), scratch;
  Matrix<const double> right{};
  Spectra<Number> spectra(side, kInfinity);
  std::vector<std::pair<size_t, double>> waiting;  // Pairs, and their units.
  for (size_t pair = 0; pair < pairs.rows; ++pair) {
    if (pair == 0 || pairs[pair][0] != pairs[pair - 1][0]) {
      matrix.read(factors.at(pairs[pair][0]).data(), false);
      adjoint.set_to_adjoint(matrix);
      right = adjoint.as_real(scratch);
    }
    points.read(int32_t(pairs[pair][1]), entries.data());
    matrix.read(entries.data(), false);
    multiply(std::as_const(matrix).reals(), right, product.reals());
    matrix.set_to_adjoint(product);
    multiply(std::as_const(matrix).reals(), right, product.reals());
    const auto [unit, squares] = product.bring_into_range();
    if (squares > 0 && squares < kInfinity) {
      spectra.push_hermitian(product, squares);
      waiting.emplace_back(pair, unit);
    } else {
      std::ranges::fill(eigenvalues.at(pair), unit);
    }
    if (!spectra.is_full() && pair + 1 < pairs.rows) continue;
    spectra.flush_eigenvalues([&](size_t at, std::span<const double> values, double own_unit) {
      for (double* out = eigenvalues[waiting[at].first]; const double value : values) {
        *out++ = value * own_unit * waiting[at].second;
      }
    });
    waiting.clear();
  }
}

}  // namespace nnsembed
