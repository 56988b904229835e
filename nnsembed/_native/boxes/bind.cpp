// Searching the boxes' tree.
#include "boxes/search.hpp"
#include "spaces/collection.hpp"

namespace nnsembed {
namespace {

// Rows, keys, boxes, the keys' unit, and p.
using TreeArrays =
    std::tuple<Row<const int32_t>, Array<const float, 3>, Array<const float, 4>, double, double>;

BoxTree open_tree(const TreeArrays& arrays) {
  const auto& [rows, keys, boxes, unit, p] = arrays;
  const BoxTree tree{view(rows), keys.shape(1), keys.data(), boxes.data(), unit};
  const std::vector<BoxTree::Level> levels = tree.levels();
  const size_t nodes = levels.size() > 1 ? levels.back().first_node + 1 : 0;
  require_shapes(rows.size() > 0 && keys.size() == padded<float>(rows.size()) * tree.columns &&
                 boxes.size() == nodes * tree.columns * 2 * kFanOut);
  require(unit > 0, "the boxes have no unit");
  return tree;
}

nb::tuple search_boxes(const Collection& collection, const SearchArrays& arrays,
                       const TreeArrays& tree_arrays, const Table<const float>& keys) {
  Search search(collection, arrays);
  const BoxTree tree = open_tree(tree_arrays);
  const double p = std::get<4>(tree_arrays);
  require_shapes(keys.shape(0) == search.size() && keys.shape(1) == tree.columns);
  without_gil([&] {
    RoughPower(p).visit([&](auto power) {
      Nearest nearest = search.nearest();
      BoxSearch boxes(tree, power, p, nearest);
      for (size_t query = 0; query < search.size(); ++query) {
        search.finish(nearest, boxes.run(query, view(keys)[query], search.radius(query)));
      }
    });
  });
  return search.results();
}

}  // namespace

void bind_boxes(nb::module_& module) { define(module, "search_boxes", search_boxes); }

}  // namespace nnsembed
