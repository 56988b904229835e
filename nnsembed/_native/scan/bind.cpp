// Encoding cells, and scanning with or without them.
#include <nanobind/stl/vector.h>

#include "scan/cell_bounds.hpp"
#include "scan/dots.hpp"
#include "scan/moments.hpp"
#include "scan/outward.hpp"
#include "scan/rough.hpp"
#include "scan/scan.hpp"
#include "scan/steps.hpp"
#include "spaces/collection.hpp"

namespace nnsembed {
namespace {

// Edges, shares, scales, codes, the centres' codes, and the queries' coordinates and slack.
using TierArrays =
    std::tuple<Table<const double>, Table<const float>, Row<const double>, Table<const uint8_t>,
               Table<const uint8_t>, Table<const double>, Row<const double>>;

void check_codes(size_t rows, size_t columns, size_t blocks, size_t block_bytes) {
  require_shapes(blocks == (rows + kBlockRows - 1) / kBlockRows &&
                 block_bytes == columns * kLineBytes);
}

void encode_cells(const AnyTable& table, const Row<const int32_t>& rows,
                  const Table<const double>& edges, const Table<uint8_t>& codes) {
  const Points points = open_points(table);
  require_shapes(edges.shape(0) == points.width() && edges.shape(1) == kCells + 1);
  check_codes(rows.size(), points.width(), codes.shape(0), codes.shape(1));
  const auto encode = [&](auto encoder) {
    for (size_t block = 0; block < codes.shape(0); ++block) {
      encoder.encode(block_of(view(rows), block, kBlockRows), view(codes)[block]);
    }
  };
  if (points.dtype() == Dtype::kFloat64) return encode(CellEncoder<double>(points, view(edges)));
  encode(CellEncoder<float>(points, view(edges)));
}

// sums[label] = the sum of coordinate * weight over the columns with that label, in their order.
void sum_groups(const AnyTable& table, const Row<const int32_t>& labels,
                const Row<const double>& weights, const Table<double>& sums) {
  constexpr size_t kRows = 4;  // Neighbouring columns share groups, so one row's sums would queue.
  constexpr double top = std::numeric_limits<double>::max();
  const Points points = open_points(table);
  const size_t width = points.width(), groups = sums.shape(1);
  require_shapes(labels.size() == width && weights.size() == width &&
                 sums.shape(0) == points.size());
  for (const int32_t label : view(labels)) require(size_t(label) < groups, "a group is missing");
  std::fill_n(sums.data(), sums.size(), 0);
  Aligned<double> values;
  for (size_t first = 0; first < points.size(); first += kRows) {
    const size_t rows = points.widen(first, kRows, values).rows;
    for (size_t row = 0; row < rows; ++row) {
      double* __restrict const terms = &values[row * width];
      const double* __restrict const factors = weights.data();
      for (size_t at = 0; at < width; ++at)
        terms[at] = smaller(larger(terms[at], -top), top) * factors[at];
    }
    for (size_t at = 0; at < width; ++at) {
      double* const sum = view(sums)[first] + labels(at);
      for (size_t row = 0; row < rows; ++row) sum[row * groups] += values[row * width + at];
    }
  }
}

Grid open_grid(const TierArrays& arrays, double stretch, size_t rows, size_t queries) {
  const auto& [edges, shares, scales, codes, centres, coordinates, slack] = arrays;
  const size_t columns = coordinates.shape(1);
  require_shapes(edges.shape(0) == columns && edges.shape(1) == kCells + 1 &&
                 shares.shape(0) == columns && shares.shape(1) == kCells &&
                 scales.size() == columns && coordinates.shape(0) == queries &&
                 slack.size() == queries && columns > 0);
  check_codes(rows, columns, codes.shape(0), codes.shape(1));
  if (centres.size()) check_codes(codes.shape(0), columns, centres.shape(0), centres.shape(1));
  require_shapes(centres.shape(1) == codes.shape(1));
  return {view(edges), view(shares), view(scales), stretch, view(codes), view(centres)};
}

// From bounds_of(query).
void scan_all(Search& search, std::span<const int32_t> rows, Matrix<const uint8_t> codes, double c,
              auto bounds_of) {
  std::vector<Nearest> nearest = search.nearest_of_each();
  std::vector<Scanner<decltype(bounds_of(0))>> scanners;
  scanners.reserve(search.size());
  for (size_t query = 0; query < search.size(); ++query) {
    scanners.emplace_back(rows, bounds_of(query), nearest[query], c);
  }
  scan(codes, std::span(scanners));
  for (size_t query = 0; query < search.size(); ++query) {
    search.finish(nearest[query], scanners[query].lines());
  }
}

nb::tuple scan_cells(const Collection& collection, const SearchArrays& arrays,
                     const Row<const int32_t>& rows, const std::vector<TierArrays>& tiers, double p,
                     double stretch, size_t lines_a_point, double c) {
  Search search(collection, arrays);
  std::vector<Grid> grids;
  for (const TierArrays& tier : tiers)
    grids.push_back(open_grid(tier, stretch, rows.size(), search.size()));
  require_shapes(grids.size() == 1 || grids.size() == 2);
  without_gil([&] {
    CellBounds::Scratch scratch;
    scan_all(search, view(rows), grids.back().codes, c, [&](size_t query) {
      CellBounds bounds{{}, &scratch, larger(size_t{1}, lines_a_point), c > 1};
      for (size_t at = 0; at < tiers.size(); ++at) {
        bounds.tiers.emplace_back(grids[at], RoughPower(p), view(std::get<5>(tiers[at]))[query],
                                  std::get<6>(tiers[at])(query));
      }
      return bounds;
    });
  });
  return search.results();
}

nb::tuple scan_steps(const Collection& collection, const SearchArrays& arrays,
                     const Row<const int32_t>& rows, const Table<const uint8_t>& codes,
                     const Table<const uint8_t>& queries, double scale, double c) {
  Search search(collection, arrays);
  const size_t columns = queries.shape(1), size = StepBounds::kRows;
  require_shapes(codes.shape(0) == (rows.size() + size - 1) / size &&
                 codes.shape(1) == columns * size && columns > 0 &&
                 columns % StepBounds::kColumns == 0 && queries.shape(0) == search.size());
  require(columns < 1 << 23 && 0 < scale && scale < kInfinity, "the codes have no scale");
  without_gil([&] {
    scan_all(search, view(rows), view(codes), c,
             [&](size_t query) { return StepBounds(view(codes), view(queries)[query], scale); });
  });
  return search.results();
}

size_t dot_block_bytes(size_t width) {
  const std::vector<double> zeros(width);
  return DotBounds::block_bytes(DotEncoder(zeros, zeros));
}

DotEncoder open_dot_encoder(const Row<const double>& centre, const Row<const double>& scales,
                            size_t width, size_t rows, Matrix<const uint8_t> codes) {
  require_shapes(width > 0 && centre.size() == width && scales.size() == width);
  DotEncoder encoder(view(centre), view(scales));
  require_shapes(codes.rows == (rows + DotBounds::kRows - 1) / DotBounds::kRows &&
                 codes.columns == DotBounds::block_bytes(encoder));
  return encoder;
}

// The last point pads the last block.
void encode_dots(const AnyTable& table, const Row<const int32_t>& rows,
                 const Row<const double>& centre, const Row<const double>& scales,
                 const Table<uint8_t>& codes) {
  constexpr size_t size = DotBounds::kRows;
  const Points points = open_points(table);
  DotEncoder encoder = open_dot_encoder(centre, scales, points.width(), rows.size(),
                                        {codes.data(), codes.shape(0), codes.shape(1)});
  Aligned<double> values(points.width());
  const auto write = [&](size_t at) {
    DotBounds::write(encoder, at % size, view(codes)[at / size]);
  };
  points.for_each(view(rows), [&](size_t place, int32_t row) {
    points.read(row, values.data());
    encoder.encode(values.data());
    write(place);
  });
  for (size_t place = rows.size(); place % size; ++place) write(place);
}

nb::tuple scan_dots(const Collection& collection, const SearchArrays& arrays,
                    const Row<const int32_t>& rows, const Table<const uint8_t>& codes,
                    const Row<const double>& centre, const Row<const double>& scales, double scale,
                    double c) {
  Search search(collection, arrays);
  const Matrix<const double> queries = view(std::get<0>(arrays));
  DotEncoder encoder = open_dot_encoder(centre, scales, queries.columns, rows.size(), view(codes));
  without_gil([&] {
    scan_all(search, view(rows), view(codes), c, [&](size_t query) {
      encoder.encode(queries[query]);
      return DotBounds(view(codes), encoder, scale);
    });
  });
  return search.results();
}

nb::tuple scan_moments(const Collection& collection, const SearchArrays& arrays,
                       const Row<const int32_t>& rows, const Table<const float>& entries,
                       const Table<const float>& queries, const Row<const double>& slack,
                       size_t side, double scale, double p, double c) {
  Search search(collection, arrays);
  const size_t columns = queries.shape(1), size = MomentBounds::kRows;
  require_shapes(
      0 < side && side <= MomentBounds::kLargestSide && columns == side * (side + 1) / 2 &&
      entries.shape(0) == (rows.size() + size - 1) / size && entries.shape(1) == columns * size &&
      queries.shape(0) == search.size() && slack.size() == search.size());
  require(0 < scale && scale < kInfinity, "the entries have no scale");
  const Matrix<const uint8_t> bytes{reinterpret_cast<const uint8_t*>(entries.data()),
                                    entries.shape(0), entries.shape(1) * sizeof(float)};
  without_gil([&] {
    MomentBounds::Shared shared(bytes, side, scale, p);
    scan_all(search, view(rows), bytes, c, [&](size_t query) {
      return MomentBounds(shared, view(queries)[query], slack(query));
    });
  });
  return search.results();
}

// Gives consider(rows) the allowed rows, a tile at a time.
void scan_tiles(const Search& search, std::span<const int32_t> rows, size_t tile, auto consider) {
  std::vector<int32_t> admitted;
  for (size_t next = 0; next < rows.size() && search.size();) {
    for (admitted.clear(); next < rows.size() && admitted.size() < tile; ++next) {
      if (search.shared_filter().admits(rows[next])) admitted.push_back(rows[next]);
    }
    if (!admitted.empty()) consider(admitted);
  }
}

nb::tuple scan_plainly(const Collection& collection, const SearchArrays& arrays,
                       const Row<const int32_t>& rows) {
  Search search(collection, arrays);
  without_gil([&] {
    std::vector<Nearest> nearest = search.nearest_of_each();
    const size_t tile = larger(size_t{96}, (1 << 15) / collection.points.width());
    scan_tiles(search, view(rows), tile, [&](const auto& some) {
      for (Nearest& each : nearest) each.consider(some);
    });
    for (Nearest& each : nearest) search.finish(each);
  });
  return search.results();
}

// Calls use(scan, each query's nearest), where scan(rows, some queries) offers them those rows.
nb::tuple search_roughly(const Collection& collection, const SearchArrays& arrays,
                         const Row<const double>& scales, double unit, double p, auto use) {
  constexpr size_t kFewestToConvert = 3;  // Fewer queries would not repay a tile in float32.
  Search search(collection, arrays);
  const Matrix<const double> queries = view(std::get<0>(arrays));
  require_shapes(scales.size() == collection.points.width() && scales.size() == queries.columns);
  without_gil([&] {
    std::vector<Nearest> nearest = search.nearest_of_each();
    RoughScan rough(collection.points, queries, view(scales), unit, RoughPower(p));
    const size_t tile = larger(size_t{64}, (1 << 17) / padded<float>(scales.size()));
    const auto scan = [&](std::span<const int32_t> rows, std::span<const int32_t> some) {
      scan_tiles(search, rows, tile, [&](const auto& admitted) {
        if (some.size() >= kFewestToConvert) return rough.consider(admitted, some, nearest);
        for (const int32_t query : some) nearest[query].consider(admitted);
      });
    };
    use(scan, std::span<const Nearest>(nearest));
    for (Nearest& each : nearest) search.finish(each);
  });
  return search.results();
}

nb::tuple scan_roughly(const Collection& collection, const SearchArrays& arrays,
                       const Row<const int32_t>& rows, const Row<const double>& scales, double unit,
                       double p) {
  return search_roughly(collection, arrays, scales, unit, p, [&](auto scan, auto nearest) {
    std::vector<int32_t> everyone(nearest.size());
    std::iota(everyone.begin(), everyone.end(), 0);
    scan(view(rows), everyone);
  });
}

// No row may stand in two lists.
nb::tuple scan_outward(const Collection& collection, const SearchArrays& arrays,
                       const ListArrays& members, const Table<const float>& squares,
                       size_t first_round, double least_yield, const Row<const double>& scales,
                       double unit, double p) {
  const Lists rows = view(members);
  require_shapes(squares.shape(0) == std::get<0>(arrays).shape(0) && rows.size() > 0 &&
                 squares.shape(1) == rows.size() && first_round > 0);
  const Outward outward{view(squares), first_round, least_yield};
  return search_roughly(collection, arrays, scales, unit, p, [&](auto scan, auto nearest) {
    outward.run(nearest, [&](size_t list, auto some) { scan(rows.at(list), some); });
  });
}

}  // namespace

void bind_scan(nb::module_& module) {
  define(module, "encode_cells", encode_cells, WithoutGil());
  define(module, "sum_groups", sum_groups, WithoutGil());
  define(module, "scan_cells", scan_cells);
  define(module, "scan_steps", scan_steps);
  define(module, "dot_block_bytes", dot_block_bytes);
  define(module, "encode_dots", encode_dots, WithoutGil());
  define(module, "scan_dots", scan_dots);
  define(module, "scan_moments", scan_moments);
  define(module, "scan_plainly", scan_plainly);
  define(module, "scan_roughly", scan_roughly);
  define(module, "scan_outward", scan_outward);
}

}  // namespace nnsembed
