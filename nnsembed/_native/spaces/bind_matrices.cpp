// Collections of matrices, and eigenvalues.
#include "spaces/collection.hpp"
#include "spaces/schatten.hpp"

namespace nnsembed {
namespace {

Collection matrices(AnyTable table, Row<const int32_t> next_copy, double p, size_t rows,
                    size_t columns) {
  const size_t entries = rows * columns;
  const auto is_real_or_complex = [=](size_t width) {
    return width == entries || width == 2 * entries;
  };
  require_shapes(entries > 0 && is_real_or_complex(table.shape(1)));
  return {
      table, next_copy,
      [=](const Points& points, Matrix<const double> queries) -> std::unique_ptr<Metric> {
        require_shapes(is_real_or_complex(queries.columns) && queries.columns >= points.width());
        if (queries.columns == entries) {
          return std::make_unique<SchattenMetric<double>>(points, queries, p, rows, columns);
        }
        return std::make_unique<SchattenMetric<Complex<double>>>(points, queries, p, rows, columns);
      }};
}

template <class Number>
void find_eigenvalues(Matrix<const double> matrices, Matrix<double> eigenvalues) {
  const size_t side = eigenvalues.columns;
  Dense<Number> matrix(side, side);
  Spectra<Number> spectra(side, kInfinity);
  std::vector<std::pair<size_t, double>> waiting;  // Rows, and their units.
  for (size_t row = 0; row < matrices.rows; ++row) {
    matrix.read(matrices[row], false);
    const auto [unit, squares] = matrix.bring_into_range();
    if (squares > 0 && squares < kInfinity) {
      spectra.push_hermitian(matrix, squares);
      waiting.emplace_back(row, unit);
    } else {
      std::ranges::fill(eigenvalues.at(row), unit);
    }
    if (!spectra.is_full() && row + 1 < matrices.rows) continue;
    spectra.flush_eigenvalues([&](size_t at, std::span<const double> values, double own_unit) {
      for (double* out = eigenvalues[waiting[at].first]; const double value : values) {
        *out++ = value * own_unit * waiting[at].second;
      }
    });
    waiting.clear();
  }
}

void positive_eigenvalues(const Table<const double>& matrices, const Table<double>& eigenvalues) {
  const size_t entries = eigenvalues.shape(1) * eigenvalues.shape(1);
  require_shapes(entries > 0 && matrices.shape(0) == eigenvalues.shape(0) &&
                 (matrices.shape(1) == entries || matrices.shape(1) == 2 * entries));
  if (matrices.shape(1) == entries)
    return find_eigenvalues<double>(view(matrices), view(eigenvalues));
  find_eigenvalues<Complex<double>>(view(matrices), view(eigenvalues));
}

}  // namespace

void bind_matrices(nb::module_& module) {
  define(module, "matrices", matrices);
  define(module, "positive_eigenvalues", positive_eigenvalues, WithoutGil());
}

}  // namespace nnsembed
