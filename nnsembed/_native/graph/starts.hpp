// What a search of the graph reads, and where its queries start from.
#pragma once

#include <nanobind/stl/optional.h>

#include "forest/open.hpp"
#include "graph/open.hpp"
#include "spaces/collection.hpp"

namespace nnsembed {

// Offsets, scales, code steps to a unit of distance, and the least distance that codes resolve.
using QuantizerFields = std::tuple<Row<const double>, Row<const double>, double, double>;

// All that a search reads, checked once.
struct GraphIndex {
  Collection collection;
  Row<const int32_t> rows;  // Of each vertex.
  AnyTable codes;
  std::shared_ptr<Scorer> scorer;
  Table<const int32_t> edges;
  QuantizerFields quantizer;
  NoveltyArrays novelty;
  Row<const float> thresholds;  // Of its levels.
  ForestArrays forest;
  std::optional<HasherArrays> hasher;  // For vectors.
  std::optional<OpenInvertedFile> file;
};

// As in nnsembed.methods.graph.walks.
struct Walk {
  size_t trees, entry_points;
  std::vector<BeamFields> beams;
  size_t candidates;
  double lists;
  double listed_share;

  bool is_listing() const { return listed_share > 0; }
};

// The queries' codes, what those leave out, their novelty and their entry points.
using StartArrays =
    std::tuple<AnyTable, Row<const double>, Row<const uint8_t>, Table<const int32_t>>;

constexpr size_t kGroup = 8;  // Queries that are widened together, and stay in cache meanwhile.

struct Start {
  const uint8_t* code;
  double lost;
  size_t level;
  std::span<const int32_t> entry_points;
};

class Starts {
 public:
  Starts(const GraphIndex& index, const StartArrays& arrays) {
    const auto& [codes, lost, levels, entry_points] = arrays;
    const Matrix<const uint8_t> own = open_queries(codes, *index.scorer);
    require_shapes(lost.size() == own.rows && levels.size() == own.rows);
    for (size_t query = 0; query < own.rows; ++query) {
      starts_.push_back({own[query], lost(query), levels(query), view(entry_points).at(query)});
    }
    keep_order();
  }

  Starts(const GraphIndex& index, const Points& vectors, const Walk& walk)
      : codes_(vectors.size() * index.scorer->codes.columns),
        entry_points_(vectors.size() * walk.entry_points) {
    require_shapes(index.hasher && vectors.width() == index.collection.points.width());
    const Matrix<int32_t> entry_points{entry_points_.data(), vectors.size(), walk.entry_points};
    encode(index, vectors, entry_points);
    if (walk.is_listing()) return;
    if (walk.lists == 0) {
      descend(index, vectors, walk.trees, entry_points);
    } else {
      ListScanner scanner(index.file.value(), vectors.size(), walk.entry_points);
      for (const Start& start : starts_) scanner.add(start.code, lists_at(walk.lists, start.level));
      order_ = scanner.scan(entry_points);
    }
  }

  const Start& operator[](size_t query) const { return starts_[query]; }

  // In which the queries find most in cache.
  std::span<const int32_t> order() const { return order_; }

 private:
  void keep_order() {
    order_.resize(starts_.size());
    std::iota(order_.begin(), order_.end(), 0);
  }

  void encode(const GraphIndex& index, const Points& vectors, Matrix<int32_t> entry_points) {
    const Matrix<uint8_t> codes{codes_.data(), vectors.size(), index.scorer->codes.columns};
    Encoder encoder(kind_of(index.codes), view(std::get<0>(index.quantizer)),
                    view(std::get<1>(index.quantizer)));
    require_shapes(encoder.bytes() <= codes.columns);
    Residuals residual_of = open_residuals(index.novelty, vectors.width());
    Aligned<double> values;
    for (size_t query = 0; query < vectors.size(); ++query) {
      const double* const vector = vectors.widen(query, 1, values)[0];
      const float residual = residual_of(vector);
      const size_t level = std::ranges::count_if(view(index.thresholds),
                                                 [=](float each) { return each < residual; });
      starts_.push_back(
          {codes[query], encoder.encode(vector, codes.at(query)), level, entry_points.at(query)});
    }
    keep_order();
  }

  static void descend(const GraphIndex& index, const Points& vectors, size_t trees,
                      Matrix<int32_t> entry_points) {
    VectorHasher hasher = open_hasher(*index.hasher, vectors.width());
    Prober prober(open_trees(index.forest, 0, smaller(trees, std::get<3>(index.forest).shape(0))),
                  count_points(index.forest));
    constexpr size_t together = 64;
    Aligned<float> hashes(smaller(together, vectors.size()) * hasher.functions());
    Aligned<double> values;
    for (size_t first = 0; first < vectors.size(); first += together) {
      const Matrix<const double> some = vectors.widen(first, together, values);
      hasher.hash(some, hashes.data());
      prober.descend({hashes.data(), some.rows, hasher.functions()});
      for (size_t at = 0; at < some.rows; ++at) prober.elect(at, entry_points.at(first + at));
    }
  }

  Aligned<uint8_t> codes_;
  std::vector<int32_t> entry_points_, order_;
  std::vector<Start> starts_;
};

}  // namespace nnsembed
