// Exact search among sparse rows.
#include "postings/bounds.hpp"
#include "spaces/collection.hpp"

namespace nnsembed {
namespace {

// Starts, columns and values.
using SparseArrays = std::tuple<Row<const int64_t>, Row<const int32_t>, Row<const void>>;

SparseRows open_rows(const SparseArrays& arrays) {
  const auto& [starts, columns, values] = arrays;
  const bool is_narrow = values.dtype() == nb::dtype<float>();
  require_shapes(values.size() == columns.size() && std::ranges::is_sorted(view(starts)) &&
                 (is_narrow || values.dtype() == nb::dtype<double>()));
  return {view(ListArrays{starts, columns}),
          is_narrow ? static_cast<const float*>(values.data()) : nullptr,
          is_narrow ? nullptr : static_cast<const double*>(values.data())};
}

struct SparseIndex {
  SparseArrays arrays;
  Row<const double> scales;
  SparseRows points;
  SparseNorm norm;
  Postings postings;
  Aligned<float> powers;               // Of each row, for PowerSums;
  std::vector<LargestGaps::Top> tops;  // or else these.
};

SparseIndex sparse_index(const SparseArrays& arrays, size_t width, double p,
                         Row<const double> scales) {
  const SparseRows points = open_rows(arrays);
  const SparseNorm norm{p, view(scales)};
  SparseIndex index{arrays, scales, points, norm, Postings(points, norm, width), {}, {}};
  if (p > kLargestSummedPower) {
    index.tops = LargestGaps::of_rows(points, norm);
  } else {
    index.powers = PowerSums::of_rows(points, index.postings, RoughPower(p));
  }
  return index;
}

nb::tuple search_postings(const SparseIndex& index, const SparseArrays& arrays, size_t k,
                          const Row<const double>& radii, const Row<const bool>& allowed,
                          const RuleArrays& rules) {
  const SparseRows queries = open_rows(arrays);
  require_shapes(radii.size() == queries.size());
  Search search(std::make_unique<SparseMetric>(index.points, queries, index.norm),
                {{}, view(allowed)}, k, view(radii), rules);
  const auto search_all = [&](auto bounds) {
    Nearest nearest = search.nearest();
    for (size_t query = 0; query < queries.size(); ++query) {
      nearest.start(query, search.radius(query));
      search.finish(nearest, bounds.search(queries, query, nearest));
    }
  };
  without_gil([&] {
    if (index.norm.p > kLargestSummedPower) {
      return search_all(LargestGaps(index.postings, index.norm, index.tops));
    }
    search_all(PowerSums(index.postings, index.norm, index.powers, index.points.size()));
  });
  return search.results();
}

}  // namespace

void bind_postings(nb::module_& module) {
  nb::class_<SparseIndex>(module, "SparseIndex");
  define(module, "sparse_index", sparse_index);
  define(module, "search_postings", search_postings);
}

}  // namespace nnsembed
