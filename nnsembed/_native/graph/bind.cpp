// Encoding, walking and linking.
#include "graph/link.hpp"
#include "graph/open.hpp"
#include "spaces/collection.hpp"

namespace nnsembed {
namespace {

void encode(const Table<void>& codes, const AnyTable& table, const Row<const double>& offsets,
            const Row<const double>& scales, const Row<double>& clipped) {
  const Points points = open_points(table);
  const Matrix<uint8_t> bytes{static_cast<uint8_t*>(codes.data()), codes.shape(0),
                              codes.shape(1) * codes.itemsize()};
  Encoder encoder(kind_of(codes), view(offsets), view(scales));
  require_shapes(offsets.size() == points.width() && scales.size() == points.width() &&
                 bytes.columns >= encoder.bytes() && clipped.size() == points.size());
  Aligned<double> point;
  for (size_t row = 0; row < points.size(); ++row) {
    clipped(row) = encoder.encode(points.widen(row, 1, point)[0], bytes.at(row));
  }
}

void residuals(const AnyTable& table, const NoveltyArrays& arrays, const Row<float>& squares) {
  const Points points = open_points(table);
  require_shapes(squares.size() == points.size());
  Residuals residual = open_residuals(arrays, points.width());
  Aligned<double> point;
  for (size_t row = 0; row < points.size(); ++row)
    squares(row) = residual(points.widen(row, 1, point)[0]);
}

void walk(const AnyTable& codes, NormFields norm, const Table<const int32_t>& edges,
          const AnyTable& queries, const Table<const int32_t>& entry_points,
          const Row<const uint8_t>& levels, const Table<const int32_t>& hidden,
          const std::vector<BeamFields>& beams, const Table<int32_t>& found,
          const Row<int64_t>& evaluations) {
  const auto scorer = open_scorer(codes, norm);
  const Matrix<const uint8_t> own = open_queries(queries, *scorer);
  require_shapes(evaluations.size() == own.rows && levels.size() == own.rows);
  Walker walker(*scorer, view(edges));
  for (size_t query = 0; query < own.rows; ++query) {
    walker.walk(own[query], view(entry_points).at(query), beam_at(beams, levels(query)),
                found.shape(1),
                hidden.shape(0) ? view(hidden).at(query) : std::span<const int32_t>());
    walker.found(view(found).at(query));
    evaluations(query) = walker.evaluations();
  }
}

// Each vertex walks from its entry points, and chooses among what it finds and its old edges.
void link(const AnyTable& codes, NormFields norm, const Table<const int32_t>& edges,
          const Row<const int32_t>& vertices, const Table<const int32_t>& entry_points,
          BeamFields beam, size_t candidates, double ratio, const Table<int32_t>& chosen,
          const Table<float>& scores) {
  const auto scorer = open_scorer(codes, norm);
  require_shapes(scores.shape(1) <= candidates);
  Walker walker(*scorer, view(edges));
  Pruner pruner(*scorer, ratio);
  for (size_t at = 0; at < vertices.size(); ++at) {
    const uint8_t* const code = scorer->codes.at(vertices(at)).data();
    walker.walk(code, view(entry_points).at(at), open_beam(beam), candidates,
                view(vertices).subspan(at, 1));
    walker.also_score(code, view(edges).at(vertices(at)));
    pruner.choose(walker.best(), view(chosen).at(at));
    for (size_t rank = 0; float& score : view(scores).at(at)) score = walker.best()[rank++].score();
  }
}

void ways_back(const Table<const int32_t>& chosen, const Table<int32_t>& edges) {
  require_shapes(chosen.shape(0) == edges.shape(0) && chosen.shape(1) == edges.shape(1));
  add_ways_back(view(chosen), view(edges));
}

}  // namespace

void bind_graph(nb::module_& module) {
  define(module, "encode", encode, WithoutGil());
  define(module, "residuals", residuals, WithoutGil());
  define(module, "walk", walk, WithoutGil());
  define(module, "link", link, WithoutGil());
  define(module, "add_ways_back", ways_back, WithoutGil());
}

}  // namespace nnsembed
