// The embedding's arrays, as the kernels of the lists and of the join take them.
#pragma once

#include "ivf/router.hpp"
#include "spaces/collection.hpp"

namespace nnsembed {

using GridArrays = std::tuple<Row<const double>, Row<const double>, int>;

inline Standardiser open_standardiser(const GridArrays& grid, size_t width) {
  require_shapes(std::get<0>(grid).size() == width);
  return {view(std::get<0>(grid)), view(std::get<1>(grid)), std::get<2>(grid)};
}

}  // namespace nnsembed
