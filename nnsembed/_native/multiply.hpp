// Matrix products. Unlike BLAS, a row's result depends neither on its block nor on any threads.
#pragma once

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

template <class T>
struct Transposed {
  Matrix<const T> matrix;
};

template <class T>
T entry(Matrix<const T> matrix, size_t row, size_t column) {
  return matrix[row][column];
}

template <class T>
T entry(Transposed<T> transposed, size_t row, size_t column) {
  return transposed.matrix[column][row];
}

// product = left * right, where the rows of `right` and `product` are whole vectors.
template <class T, class Left>
struct Multiplication {
  Left left;
  Matrix<const T> right;
  Matrix<T> product;
  bool is_lower = false;  // Tiles above the diagonal may be left out.
  bool adds = false;      // To what `product` holds.

  // A strip of `right` stays in cache while every row passes over it.
  [[gnu::noinline]] void run() const {
    size_t column = 0;
    // A strip of one vector has too few sums to hide their latency, so four are taken as two twos.
    for (size_t left = right.columns / kLanes<T>, width; left > 0; left -= width) {
      width = left == 4 ? 2 : smaller(left, size_t{3});
      width == 3 ? strip<3>(column) : width == 2 ? strip<2>(column) : strip<1>(column);
      column += width * kLanes<T>;
    }
  }

  template <size_t Vectors>
  void strip(size_t column) const {
    size_t row = is_lower ? column : 0;
    for (; row + 4 <= product.rows; row += 4) tile<4, Vectors>(row, column);
    for (; row < product.rows; ++row) tile<1, Vectors>(row, column);
  }

  template <size_t Rows, size_t Vectors>
  void tile(size_t row, size_t column) const {
    Vector<T> sums[Rows][Vectors] = {};
    for (size_t inner = 0; inner < right.rows; ++inner) {
      for (size_t r = 0; r < Rows; ++r) {
        const T factor = entry(left, row + r, inner);
        for (size_t v = 0; v < Vectors; ++v) {
          sums[r][v] += factor * load(right[inner] + column + v * kLanes<T>);
        }
      }
    }
    T* const corner = product[row] + column;
    const size_t stride = product.columns;
    const bool keeps_old = adds;
#pragma GCC unroll 12  // Or the sums would live in memory.
    for (size_t at = 0; at < Rows * Vectors; ++at) {
      T* const target = corner + at / Vectors * stride + at % Vectors * kLanes<T>;
      const Vector<T> sum = sums[at / Vectors][at % Vectors];
      store(target, keeps_old ? sum + load(target) : sum);
    }
  }
};

template <class T, class Left>
void multiply(Left left, Matrix<const T> right, Matrix<T> product) {
  Multiplication<T, Left>{left, right, product}.run();
}

// The lower triangle of matrix^T * matrix.
inline void multiply_lower_gram(Matrix<const double> matrix, Matrix<double> product) {
  constexpr size_t kBandRows = 64;  // A band of the widest matrices stays in the second cache.
  for (size_t row = 0; row < matrix.rows; row += kBandRows) {
    const Matrix<const double> band{matrix[row], smaller(kBandRows, matrix.rows - row),
                                    matrix.columns};
    Multiplication<double, Transposed<double>>{{band}, band, product, true, row > 0}.run();
  }
}

}  // namespace nnsembed
