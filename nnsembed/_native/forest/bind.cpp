// Projecting, splitting and descending.
#include "forest/open.hpp"
#include "forest/split.hpp"
#include "halve.hpp"
#include "spaces/collection.hpp"

namespace nnsembed {
namespace {

void project(const Table<const float>& points, const Table<const float>& directions,
             const Table<float>& values) {
  require_shapes(points.shape(1) == directions.shape(0) && values.shape(0) == points.shape(0) &&
                 values.shape(1) == directions.shape(1));
  multiply(view(points), code_view(directions), view(values));
}

void hash_vectors(const AnyTable& table, const HasherArrays& arrays, const Table<float>& values) {
  const Points points = open_points(table);
  VectorHasher hasher = open_hasher(arrays, points.width());
  require_shapes(values.shape(0) == points.size() && values.shape(1) == hasher.functions());
  Aligned<double> wide;
  for (size_t first = 0; first < points.size(); first += 8) {
    hasher.hash(points.widen(first, 8, wide), view(values)[first]);
  }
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

// A node is a row of (first, count, left). Without `columns` to fill, nodes part by clusters.
void halve(const Table<const float>& keys, const Row<int32_t>& members,
           const Table<const int32_t>& nodes, const Row<int32_t>& columns, const Row<float>& cuts) {
  require_shapes(nodes.shape(1) == 3 && cuts.size() == columns.size() &&
                 (columns.size() == 0 || columns.size() == nodes.shape(0)));
  Halver halver(view(keys));
  for (size_t at = 0; at < nodes.shape(0); ++at) {
    const auto own =
        checked_slice(view(members), nodes(at, 0), int64_t{nodes(at, 0)} + nodes(at, 1));
    require_shapes(!own.empty());
    if (columns.size() == 0) {
      halver.by_clusters(own, nodes(at, 2));
    } else {
      std::tie(columns(at), cuts(at)) = halver.by_column(own, nodes(at, 2));
    }
  }
}

void probe(const ForestArrays& arrays, const Table<const float>& values, size_t trees,
           const Table<int32_t>& seeds) {
  Prober prober(open_trees(arrays, 0, trees), count_points(arrays));
  for (size_t query = 0; query < values.shape(0); ++query) {
    prober.descend({view(values)[query], 1, values.shape(1)});
    prober.elect(0, view(seeds).at(query), true);
  }
}

auto collect(const ForestArrays& arrays, const Table<const float>& values, size_t first_tree,
             size_t end_tree, const Row<int64_t>& starts) {
  const std::vector<Cursor> roots = open_trees(arrays, first_tree, end_tree);
  require_shapes(starts.size() == values.shape(0) + 1);
  std::vector<int32_t> candidates;
  without_gil([&] {
    IdSet& found = IdSet::of_thread(count_points(arrays));
    starts(0) = 0;
    for (size_t query = 0; query < values.shape(0); ++query) {
      for (const Cursor& root : roots) descend(root, view(values).at(query), found);
      candidates.insert(candidates.end(), found.members().begin(), found.members().end());
      starts(query + 1) = int64_t(candidates.size());
      found.clear();
    }
  });
  return to_numpy<int32_t>(std::move(candidates));
}

}  // namespace

void bind_forest(nb::module_& module) {
  define(module, "project", project, WithoutGil());
  define(module, "hash_vectors", hash_vectors, WithoutGil());
  define(module, "split", split);
  define(module, "halve", halve, WithoutGil());
  define(module, "probe", probe, WithoutGil());
  define(module, "descend", collect);
}

}  // namespace nnsembed
