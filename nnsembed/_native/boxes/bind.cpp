// Making keys, and searching the boxes' tree.
#include "boxes/search.hpp"
#include "spaces/collection.hpp"

namespace nnsembed {
namespace {

// The shift, and twice the factor of each column.
using KeyArrays = std::pair<Row<const double>, Row<const double>>;

Keys open_keys(const KeyArrays& arrays, size_t columns) {
  require_shapes(arrays.first.size() == columns && arrays.second.size() == columns);
  return {view(arrays.first), view(arrays.second)};
}

void box_keys(const AnyTable& table, const KeyArrays& arrays, const Table<float>& out) {
  const Points points = open_points(table);
  const Keys keys = open_keys(arrays, points.width());
  require_shapes(out.shape(0) == points.size() && out.shape(1) == points.width());
  Aligned<double> point;
  for (size_t row = 0; row < points.size(); ++row)
    keys.write(points.widen(row, 1, point)[0], view(out)[row]);
}

// A checked tree, with the arrays that it views.
struct BoxIndex {
  Collection collection;
  std::vector<AnyArray> arrays;
  Keys keys;
  BoxTree tree;
  double p;

  // Calls use(run), where run(query, its point, its radius) leaves the answer in `nearest`.
  void search(Nearest& nearest, auto use) const {
    RoughPower(p).visit([&](auto power) {
      BoxSearch boxes(tree, power, p, nearest);
      std::vector<float> key(tree.columns);
      use([&](size_t query, const double* point, double radius) {
        keys.write(point, key.data());
        return boxes.run(query, key.data(), radius);
      });
    });
  }
};

BoxIndex box_index(const Collection& collection, Row<const int32_t> rows,
                   Array<const float, 3> leaves, Array<const float, 4> boxes, KeyArrays keys,
                   double unit, double p) {
  const BoxTree tree{view(rows), leaves.shape(1), leaves.data(), boxes.data(), unit};
  const std::vector<BoxTree::Level> levels = tree.levels();
  const size_t nodes = levels.size() > 1 ? levels.back().first_node + 1 : 0;
  require_shapes(rows.size() > 0 && tree.columns == collection.points.width() &&
                 leaves.size() == padded<float>(rows.size()) * tree.columns &&
                 boxes.size() == nodes * tree.columns * 2 * kFanOut);
  require(unit > 0, "the boxes have no unit");
  const std::vector<AnyArray> arrays{rows, leaves, boxes, keys.first, keys.second};
  return {collection, arrays, open_keys(keys, tree.columns), tree, p};
}

nb::tuple search_boxes(const Collection& collection, const SearchArrays& arrays,
                       const BoxIndex& index) {
  Search search(collection, arrays);
  const Matrix<const double> queries = view(std::get<0>(arrays));
  require_shapes(queries.columns == index.tree.columns);
  without_gil([&] {
    Nearest nearest = search.nearest();
    index.search(nearest, [&](auto run) {
      for (size_t query = 0; query < search.size(); ++query)
        search.finish(nearest, run(query, queries[query], search.radius(query)));
    });
  });
  return search.results();
}

bool search_boxes_for_one(const BoxIndex& index, const AnyInput& array, const Mask& allowed,
                          const Table<int64_t>& rows, const Table<double>& distances,
                          const Row<int64_t>& evaluations) {
  require_shapes(rows.size() > 0 && distances.size() == rows.size() && evaluations.size() == 1);
  const Points& points = index.collection.points;
  const std::optional<Points> given = lone_vector(array, points.width());
  if (!given || (allowed && allowed->size() != points.size())) return false;
  Aligned<double> values;
  const Matrix<const double> query = given->widen(0, 1, values);
  const auto metric = index.collection.make_metric(points, query);
  const auto mask = allowed ? view(*allowed) : std::span<const bool>();
  Nearest nearest(*metric, {view(index.collection.next_copy), mask}, rows.size());
  index.search(nearest, [&](auto run) {
    evaluations(0) = smaller(run(0, query[0], kInfinity), int64_t(points.size()));
  });
  const std::vector<Neighbour>& found = nearest.finish();
  for (size_t at = 0; at < found.size(); ++at)
    rows(at) = found[at].row, distances(at) = found[at].distance;
  return found.size() == rows.size() && found.back().distance < kInfinity;
}

}  // namespace

void bind_boxes(nb::module_& module) {
  nb::class_<BoxIndex>(module, "BoxIndex");
  define(module, "box_keys", box_keys, WithoutGil());
  define(module, "box_index", box_index);
  define(module, "search_boxes", search_boxes);
  define(module, "search_boxes_for_one", search_boxes_for_one, WithoutGil());
}

}  // namespace nnsembed
