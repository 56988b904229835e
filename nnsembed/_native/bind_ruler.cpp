// True distances, re-ranking and the scan, for either family of norms.
#include <nanobind/stl/optional.h>

#include "bind.hpp"
#include "byte_ruler.hpp"
#include "scan.hpp"
#include "schatten_ruler.hpp"

namespace nnsembed {
namespace {

using AnyTable = nb::ndarray<nb::ro, nb::ndim<2>, nb::c_contig, nb::device::cpu>;
using Routines = std::optional<std::pair<nb::capsule, nb::capsule>>;

template <class T>
Points points_as(const AnyTable& table) {
  return Points(
      Matrix<const T>{static_cast<const T*>(table.data()), table.shape(0), table.shape(1)});
}

Points open_points(const AnyTable& table) {
  constexpr nb::dlpack::dtype half{uint8_t(nb::dlpack::dtype_code::Float), 16, 1};
  if (table.dtype() == nb::dtype<uint8_t>()) return points_as<uint8_t>(table);
  if (table.dtype() == nb::dtype<int8_t>()) return points_as<int8_t>(table);
  if (table.dtype() == half) return points_as<Half>(table);
  if (table.dtype() == nb::dtype<float>()) return points_as<float>(table);
  require(table.dtype() == nb::dtype<double>(), "the points have an unknown dtype");
  return points_as<double>(table);
}

// Stored points and their norm. Each call makes its own ruler, so threads may share one of these.
class Measure {
 public:
  Measure(AnyTable table, double p, Row<const double> column_scales)
      : table_(table), points_(open_points(table)), p_(p), scales_(column_scales) {
    require_shapes(scales_.size() == 0 || scales_.size() == points_.width());
  }

  Measure(AnyTable table, double p, size_t rows, size_t columns, Routines lapack)
      : table_(table), points_(open_points(table)), p_(p), rows_(rows), columns_(columns) {
    require_shapes(rows * columns > 0 && is_real_or_complex(points_.width()));
    if (!lapack) return;
    lapack_.dsyev = reinterpret_cast<decltype(lapack_.dsyev)>(lapack->first.data());
    lapack_.dgesvd = reinterpret_cast<decltype(lapack_.dgesvd)>(lapack->second.data());
  }

  void distances(const Table<const double>& queries, const ListArrays& arrays,
                 const Row<const double>& radii, const Row<double>& out) const {
    const Lists lists = view(arrays);
    require_shapes(radii.size() == queries.shape(0) && out.size() == lists.items.size());
    std::ranges::fill(view(out), kInfinity);
    with_ruler(queries, [&](auto& ruler) {
      for (size_t query = 0; query < queries.shape(0); ++query) {
        const std::span<const int32_t> rows = lists.at(query);
        Within sink{rounded(radii(query)), out.data() + lists.starts[query]};
        ruler.aim(view(queries)[query]);
        for (size_t at = 0; at < rows.size(); ++at) {
          if (at + 4 < rows.size() && rows[at + 4] != kNone) points_.prefetch_row(rows[at + 4]);
          if (rows[at] != kNone) ruler.measure(rows[at], int64_t(at), sink);
        }
        ruler.flush(sink);
      }
    });
  }

  void rerank(const Table<const double>& queries, const ListArrays& groups,
              const Table<const int32_t>& candidates, const Table<int32_t>& rows,
              const Table<double>& distances) const {
    Nearest nearest(view(groups), checked_k(rows, distances), kInfinity);
    with_ruler(queries, [&](auto& ruler) {
      for (size_t query = 0; query < queries.shape(0); ++query) {
        nearest.consider(ruler, view(queries)[query], view(candidates).at(query));
        nearest.finish(view(rows).at(query).data(), view(distances)[query]);
      }
    });
  }

  template <class Code>
  void scan_codes(const Table<const Code>& codes, const Table<const Code>& query_codes,
                  std::pair<double, double> box, const Table<const double>& queries,
                  const ListArrays& groups, const Row<const double>& radii,
                  const Table<int32_t>& rows, const Table<double>& distances,
                  const Row<int64_t>& measured) const {
    require_shapes(query_codes.shape(1) == codes.shape(1) && radii.size() == queries.shape(0) &&
                   measured.size() == radii.size());
    require(box.first >= 0 && box.second >= 0, "the codes have no scale");
    std::vector<Nearest> nearest;
    for (const double radius : view(radii)) {
      require(radius >= 0, "a distance is not a number");
      nearest.emplace_back(view(groups), checked_k(rows, distances), radius);
    }
    with_ruler(queries, [&](auto& ruler) {
      scan(ruler, code_view(codes), view(groups), {box.first, box.second}, view(queries),
           view(query_codes), std::span(nearest));
    });
    for (size_t query = 0; query < nearest.size(); ++query) {
      measured(query) = nearest[query].considered();
      nearest[query].finish(view(rows).at(query).data(), view(distances)[query]);
    }
  }

 private:
  static size_t checked_k(const Table<int32_t>& rows, const Table<double>& distances) {
    require_shapes(rows.shape(0) == distances.shape(0) && rows.shape(1) == distances.shape(1) &&
                   rows.shape(1) > 0);
    return rows.shape(1);
  }

  bool is_real_or_complex(size_t width) const {
    return width == rows_ * columns_ || width == 2 * rows_ * columns_;
  }

  template <class Use>
  void with_ruler(const Table<const double>& queries, Use use) const {
    const size_t width = queries.shape(1), entries = rows_ * columns_;
    if (entries == 0) {
      require_shapes(width == points_.width());
      if (scales_.size() == 0 && ByteRuler::suits(points_, p_, view(queries))) {
        ByteRuler ruler(points_, p_);
        return use(ruler);
      }
      LpRuler ruler(points_, p_, view(scales_));
      return use(ruler);
    }
    const MatrixLayout layout{rows_, columns_, points_.width() > entries, width > entries};
    require_shapes(is_real_or_complex(width) && width >= points_.width() &&
                   (lapack_.dsyev || layout.short_side() <= kLargestBatchedSide));
    SchattenRuler ruler(points_, p_, layout, lapack_);
    use(ruler);
  }

  AnyTable table_;
  Points points_;
  double p_;
  Row<const double> scales_;
  size_t rows_ = 0, columns_ = 0;
  Lapack lapack_{};
};

}  // namespace

void bind_ruler(nb::module_& module) {
  module.attr("LARGEST_BATCHED_SIDE") = kLargestBatchedSide;
  nb::class_<Measure> ruler(module, "Ruler");
  ruler.def(nb::init<AnyTable, double, Row<const double>>());
  ruler.def(nb::init<AnyTable, double, size_t, size_t, Routines>(), nb::arg(), nb::arg(), nb::arg(),
            nb::arg(), nb::arg().none());
  define(ruler, "distances", &Measure::distances);
  define(ruler, "rerank", &Measure::rerank);
  define(ruler, "scan", &Measure::scan_codes<uint8_t>);
  define(ruler, "scan", &Measure::scan_codes<float>);
}

}  // namespace nnsembed
