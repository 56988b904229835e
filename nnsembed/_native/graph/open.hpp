// The arrays of codes and walks, as the kernels take them.
#pragma once

#include <nanobind/stl/vector.h>

#include "arrays.hpp"
#include "graph/inverted_file.hpp"
#include "graph/novelty.hpp"
#include "graph/walk.hpp"

namespace nnsembed {

// Codes come as uint8, float32, bfloats in int16, or nibbles in uint16.
template <class Array>
CodeKind kind_of(const Array& codes) {
  if (codes.dtype() == nb::dtype<int16_t>()) return CodeKind::kBfloats;
  const size_t size = codes.itemsize();
  return size == 1 ? CodeKind::kBytes : size == 2 ? CodeKind::kNibbles : CodeKind::kFloats;
}

inline Codes open_codes(const AnyTable& table) {
  const size_t bytes = table.shape(1) * table.itemsize();
  require_shapes(bytes > 0 && bytes % kLineBytes == 0);
  return {{static_cast<const uint8_t*>(table.data()), table.shape(0), bytes}, kind_of(table)};
}

using NormFields = std::pair<double, double>;

inline std::unique_ptr<Scorer> open_scorer(const AnyTable& codes, NormFields norm) {
  return make_scorer(open_codes(codes), {norm.first, norm.second});
}

inline Matrix<const uint8_t> open_queries(const AnyTable& queries, const Scorer& scorer) {
  const Matrix<const uint8_t> bytes = open_codes(queries).bytes;
  require_shapes(bytes.columns == scorer.codes.columns);
  return bytes;
}

using BeamFields = std::tuple<size_t, size_t, size_t, double>;

inline BeamWidth open_beam(BeamFields fields) {
  const auto width = std::apply([](auto... field) { return BeamWidth{field...}; }, fields);
  require_shapes(0 < width.rank && width.rank <= width.least);
  return width;
}

// There is a beam for each level of novelty, or else the last serves.
inline BeamWidth beam_at(const std::vector<BeamFields>& beams, size_t level) {
  require_shapes(!beams.empty());
  return open_beam(beams[smaller(level, beams.size() - 1)]);
}

// The centre, the scales and the axes.
using NoveltyArrays = std::tuple<Row<const double>, Row<const double>, Table<const float>>;

inline Residuals open_residuals(const NoveltyArrays& arrays, size_t width) {
  const auto& [centre, scales, axes] = arrays;
  require_shapes(centre.size() == width && scales.size() == width && axes.shape(0) == width &&
                 axes.shape(1) == Residuals::kAxes);
  return {view(centre), view(scales), axes.data()};
}

// The arrays of an inverted file, kept alive beside the view of them.
struct OpenInvertedFile : InvertedFile {
  std::shared_ptr<void> arrays;
};

// The factor on the lists for each level of novelty. It kept the recall of single words among
// embedded sentences.
constexpr double kNovelLists = 1.6;

inline double lists_at(double lists, size_t level) {
  require(lists > 0, "a query wants no lists");
  return lists * std::pow(kNovelLists, double(level));
}

}  // namespace nnsembed
