// Collections of matrices, and eigenvalues.
#include "spaces/collection.hpp"
#include "spaces/definite.hpp"
#include "spaces/schatten.hpp"

namespace nnsembed {
namespace {

// Whether a flat row of so many entries holds pairs.
bool is_complex(size_t width, size_t entries) {
  require_shapes(entries > 0 && (width == entries || width == 2 * entries));
  return width > entries;
}

Collection matrices(AnyTable table, Row<const int32_t> next_copy, double p, size_t rows,
                    size_t columns) {
  const size_t entries = rows * columns;
  const bool are_points_complex = is_complex(table.shape(1), entries);
  return {table, next_copy,
          [=](const Points& points, Matrix<const double> queries) -> std::unique_ptr<Metric> {
            const bool has_pairs = is_complex(queries.columns, entries);
            require_shapes(has_pairs || !are_points_complex);
            if (!has_pairs) {
              return std::make_unique<SchattenMetric<double>>(points, queries, p, rows, columns);
            }
            return std::make_unique<SchattenMetric<Complex<double>>>(points, queries, p, rows,
                                                                     columns);
          }};
}

void eigensystems(const Table<const double>& matrices, const Table<double>& values,
                  const Table<double>& vectors) {
  require_shapes(values.shape(0) == matrices.shape(0) && vectors.shape(0) == matrices.shape(0) &&
                 vectors.shape(1) == matrices.shape(1));
  const auto find = is_complex(matrices.shape(1), values.shape(1) * values.shape(1))
                        ? find_eigensystems<Complex<double>>
                        : find_eigensystems<double>;
  find(view(matrices), view(values), view(vectors));
}

void whitened_eigenvalues(const Table<const double>& factors, const AnyTable& points,
                          const Table<const int64_t>& pairs, const Table<double>& values) {
  require_shapes(points.shape(1) == factors.shape(1) && pairs.shape(1) == 2 &&
                 values.shape(0) == pairs.shape(0));
  const auto find = is_complex(factors.shape(1), values.shape(1) * values.shape(1))
                        ? find_whitened_eigenvalues<Complex<double>>
                        : find_whitened_eigenvalues<double>;
  find(view(factors), open_points(points), view(pairs), view(values));
}

}  // namespace

void bind_matrices(nb::module_& module) {
  define(module, "matrices", matrices);
  define(module, "eigensystems", eigensystems, WithoutGil());
  define(module, "whitened_eigenvalues", whitened_eigenvalues, WithoutGil());
}

}  // namespace nnsembed
