// Matrix products. Unlike BLAS, a row's result depends neither on its block nor on any threads.
#pragma once

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

template <size_t Rows, size_t Vectors, class T>
inline void multiply_tile(Matrix<const T> left, Matrix<const T> right, Matrix<T> product,
                          size_t row, size_t column) {
  Vector<T> sums[Rows][Vectors] = {};
  for (size_t inner = 0; inner < right.rows; ++inner) {
    for (size_t v = 0; v < Vectors; ++v) {
      const Vector<T> factor = load(right[inner] + column + v * kLanes<T>);
      for (size_t r = 0; r < Rows; ++r) sums[r][v] += left[row + r][inner] * factor;
    }
  }
  for (size_t r = 0; r < Rows; ++r) {
    for (size_t v = 0; v < Vectors; ++v)
      store(product[row + r] + column + v * kLanes<T>, sums[r][v]);
  }
}

template <size_t Rows, class T>
inline void multiply_rows(Matrix<const T> left, Matrix<const T> right, Matrix<T> product,
                          size_t row) {
  size_t column = 0;
  for (; column + 2 * kLanes<T> <= right.columns; column += 2 * kLanes<T>) {
    multiply_tile<Rows, 2>(left, right, product, row, column);
  }
  if (column < right.columns) multiply_tile<Rows, 1>(left, right, product, row, column);
}

// product = left * right. The rows of `right` and `product` are whole vectors; those of `left`
// may be longer than is used.
template <class T>
void multiply(Matrix<const T> left, Matrix<const T> right, Matrix<T> product) {
  size_t row = 0;
  for (; row + 4 <= left.rows; row += 4) multiply_rows<4>(left, right, product, row);
  for (; row < left.rows; ++row) multiply_rows<1>(left, right, product, row);
}

}  // namespace nnsembed
