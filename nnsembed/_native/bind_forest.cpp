// Embedding, projecting, splitting and descending.
#include "bind.hpp"
#include "forest.hpp"
#include "mazur.hpp"
#include "multiply.hpp"

namespace nnsembed {
namespace {

using ForestArrays =
    std::tuple<Row<const int64_t>, Table<const int32_t>, Table<const float>, Table<const int32_t>>;

Forest open_forest(const ForestArrays& arrays) {
  const auto& [roots, nodes, cuts, members] = arrays;
  return {view(roots), records<Node>(nodes), records<Cut>(cuts), view(members)};
}

void map_vectors(const Table<const double>& points, double p, double q,
                 const Table<double>& images) {
  require_shapes(images.shape(0) == points.shape(0) && images.shape(1) == points.shape(1));
  mazur_vectors(view(points), p, q, view(images));
}

void map_matrices(const Array<const double, 3>& points, double p, double q, double copies,
                  const Array<double, 3>& images) {
  const size_t count = points.shape(0), rows = points.shape(1), columns = points.shape(2);
  require_shapes(images.size() == points.size() && 0 < rows && rows <= columns);
  MatrixMazur(rows, columns, p, q, copies)
      .map({points.data(), count, rows * columns}, {images.data(), count, rows * columns});
}

void project(const Table<const float>& points, const Table<const float>& directions,
             const Table<float>& values) {
  require_shapes(points.shape(1) == directions.shape(0) && values.shape(0) == points.shape(0) &&
                 values.shape(1) == directions.shape(1));
  multiply(view(points), code_view(directions), view(values));
}

auto split(const Table<const float>& values, const Row<int32_t>& members,
           const Table<const int32_t>& nodes, const Table<const float>& cuts) {
  require_shapes(nodes.shape(0) == cuts.shape(0));
  Splitter splitter;
  without_gil([&] {
    int32_t parent = 0;
    for (const Node& node : records<Node>(nodes)) {
      splitter.split(view(values).at(node.argument), records<Cut>(cuts)[parent],
                     checked_slice(view(members), node.first, int64_t{node.first} + node.count),
                     {parent, 0, node.first, node.count});
      ++parent;
    }
  });
  return to_numpy<int32_t>(std::move(splitter.buckets));
}

void probe(const ForestArrays& arrays, const Table<const float>& values, size_t wanted,
           const Table<int32_t>& seeds) {
  require_shapes(seeds.shape(0) == values.shape(0));
  Forest forest = open_forest(arrays);
  IdSet found(forest.points());
  for (size_t query = 0; query < values.shape(0); ++query) {
    forest.probe(view(values).at(query), wanted, found);
    const std::span<int32_t> row = view(seeds).at(query);
    const size_t count = std::min(row.size(), found.members().size());
    std::fill(std::copy_n(found.members().begin(), count, row.begin()), row.end(), kNone);
    found.clear();
  }
}

void locate(const ForestArrays& arrays, const Table<const float>& values,
            const Table<int64_t>& leaves) {
  const Forest forest = open_forest(arrays);
  require_shapes(leaves.shape(0) == forest.trees() && leaves.shape(1) == values.shape(0));
  for (size_t tree = 0; tree < forest.trees(); ++tree) {
    for (size_t point = 0; point < values.shape(0); ++point) {
      view(leaves)[tree][point] = forest.locate(tree, view(values).at(point));
    }
  }
}

auto descend(const ForestArrays& arrays, const Table<const float>& values, size_t first_tree,
             size_t end_tree, const Row<int64_t>& starts) {
  const Forest forest = open_forest(arrays);
  require_shapes(end_tree <= forest.trees() && starts.size() == values.shape(0) + 1);
  std::vector<int32_t> candidates;
  without_gil([&] {
    IdSet found(forest.points());
    starts(0) = 0;
    for (size_t query = 0; query < values.shape(0); ++query) {
      for (size_t tree = first_tree; tree < end_tree; ++tree) {
        forest.descend(tree, view(values).at(query), found);
      }
      candidates.insert(candidates.end(), found.members().begin(), found.members().end());
      starts(query + 1) = int64_t(candidates.size());
      found.clear();
    }
  });
  return to_numpy<int32_t>(std::move(candidates));
}

}  // namespace

void bind_forest(nb::module_& module) {
  define(module, "mazur_vectors", map_vectors, WithoutGil());
  define(module, "mazur_matrices", map_matrices, WithoutGil());
  define(module, "project", project, WithoutGil());
  define(module, "split", split);
  define(module, "probe", probe, WithoutGil());
  define(module, "locate", locate, WithoutGil());
  define(module, "descend", descend);
}

}  // namespace nnsembed
