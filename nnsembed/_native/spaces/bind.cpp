// Collections, their true distances, and re-ranking.
#include <sys/mman.h>
#include <unistd.h>

#include "spaces/collection.hpp"
#include "spaces/lp.hpp"

namespace nnsembed {

std::optional<Dtype> dtype_of(nb::dlpack::dtype given) {
  constexpr nb::dlpack::dtype half{uint8_t(nb::dlpack::dtype_code::Float), 16, 1};
  const std::pair<nb::dlpack::dtype, Dtype> known[] = {{nb::dtype<uint8_t>(), Dtype::kUint8},
                                                       {nb::dtype<int8_t>(), Dtype::kInt8},
                                                       {half, Dtype::kFloat16},
                                                       {nb::dtype<float>(), Dtype::kFloat32},
                                                       {nb::dtype<double>(), Dtype::kFloat64}};
  for (const auto& [code, dtype] : known) {
    if (code == given) return dtype;
  }
  return std::nullopt;
}

Points open_points(const AnyTable& table) {
  const std::optional<Dtype> dtype = dtype_of(table.dtype());
  require(dtype.has_value(), "the points have an unknown dtype");
  const Matrix<const char> bytes{static_cast<const char*>(table.data()), table.shape(0),
                                 table.shape(1) * table.itemsize()};
  return {bytes, table.shape(1), *dtype};
}

bool are_finite(const AnyInput& array) {
  const auto check = [&]<class Bits>(Bits exponent) {
    const char* const bytes = static_cast<const char*>(array.data());
    Bits highest = 0, bits;
    for (size_t at = 0, count = array.size(); at < count; ++at) {
      std::memcpy(&bits, bytes + at * sizeof bits, sizeof bits);
      highest = larger(highest, bits & exponent);
    }
    return highest != exponent;
  };
  return array.itemsize() == 4 ? check(uint32_t{0xff} << 23) : check(uint64_t{0x7ff} << 52);
}

std::optional<Points> lone_vector(const AnyInput& array, size_t width) {
  const std::optional<Dtype> dtype = dtype_of(array.dtype());
  const size_t rank = array.ndim(), size = array.itemsize();
  if (!dtype || *dtype == Dtype::kFloat16 || rank < 1 || rank > 2 || array.size() != width ||
      array.shape(rank - 1) != width || (size > 1 && !are_finite(array))) {
    return std::nullopt;
  }
  return Points({static_cast<const char*>(array.data()), 1, width * size}, width, *dtype);
}

Search::Search(const Collection& collection, const SearchArrays& arrays)
    : Search(collection.make_metric(collection.points, view(std::get<0>(arrays))),
             {view(collection.next_copy), view(std::get<3>(arrays))}, std::get<1>(arrays),
             view(std::get<2>(arrays)), std::get<4>(arrays)) {
  require_shapes(radii_.size() == std::get<0>(arrays).shape(0));
}

Search::Search(std::unique_ptr<Metric> metric, Filter filter, size_t k,
               std::span<const double> radii, const RuleArrays& rules)
    : metric_(std::move(metric)), filter_(filter), k_(k), radii_(radii) {
  require_shapes(k > 0);
  if (!rules) return;
  const auto& [groups, own_groups, wants_own_group, keeps_one_per_group, barred] = *rules;
  require_shapes((own_groups.size() == 0 || own_groups.size() == size()) && barred.shape(1) == 2 &&
                 (barred.shape(0) == 0 || barred.shape(0) == size()));
  rules_ = {view(groups), view(own_groups), wants_own_group, keeps_one_per_group, view(barred)};
}

std::vector<Nearest> Search::nearest_of_each() const {
  std::vector<Nearest> all(size(), nearest());
  for (size_t query = 0; query < size(); ++query) all[query].start(query, radius(query));
  return all;
}

void Search::finish(Nearest& nearest, int64_t scored) {
  const std::vector<Neighbour>& found = nearest.finish();
  found_.insert(found_.end(), found.begin(), found.end());
  width_ = larger(width_, found.size());
  sizes_.push_back(int64_t(found.size()));
  measured_.push_back(nearest.measured());
  scored_.push_back(scored);
}

nb::tuple Search::results() {
  std::vector<int32_t> rows(size() * width_, kNone);
  std::vector<double> distances(rows.size(), kInfinity);
  const Neighbour* next = found_.data();
  for (size_t query = 0; query < size(); ++query) {
    for (int64_t at = 0; at < sizes_[query]; ++at, ++next) {
      rows[query * width_ + at] = next->row;
      distances[query * width_ + at] = next->distance;
    }
  }
  return nb::make_tuple(to_numpy<int32_t>(std::move(rows)), to_numpy<double>(std::move(distances)),
                        to_numpy<int64_t>(std::move(measured_)),
                        to_numpy<int64_t>(std::move(scored_)));
}

namespace {

Collection vectors(AnyTable table, Row<const int32_t> next_copy, double p,
                   Row<const double> given) {
  require_shapes(given.size() == 0 || given.size() == table.shape(1));
  const Weights weights(view(given), p);
  std::optional<ByteNorm> byte_norm;  // Its table of powers takes longer than a query.
  if (open_points(table).dtype() == Dtype::kUint8 && ByteNorm::takes(p))
    byte_norm.emplace(table.shape(1), p);
  return {table, next_copy, [=](const Points& points, Matrix<const double> queries) {
            require_shapes(queries.columns == points.width());
            return std::make_unique<LpMetric>(points, queries, p, weights, byte_norm);
          }};
}

Collection with_more_points(const Collection& collection, AnyTable table) {
  Collection longer = collection;
  longer.points = collection.points.followed_by(open_points(table));
  longer.later_tables.push_back(table);
  return longer;
}

// Asks the system to read the pages of some rising rows, so that they arrive in the file's order
// and many at a time. It is only advice, so a refusal is no error.
void read_ahead(const Collection& collection, const Row<const int32_t>& rows) {
  const uintptr_t page = uintptr_t(sysconf(_SC_PAGESIZE));
  uintptr_t begin = 0, end = 0;
  const auto advise = [&] {
    posix_madvise(reinterpret_cast<void*>(begin), end - begin, POSIX_MADV_WILLNEED);
  };
  for (const int32_t row : view(rows)) {
    const uintptr_t start = reinterpret_cast<uintptr_t>(collection.points.as<char>(row));
    if (start < begin || start >= end + page) advise(), begin = start / page * page;
    end = start + collection.points.row_bytes();
  }
  advise();
}

// Keeps every distance up to a radius.
struct Within final : Sink {
  double* distances;

  void take(size_t place, double distance, double error) override {
    if (distance * (1 - error) <= limit) distances[place] = smaller(distance, limit);
  }
};

std::span<const int32_t> up_to_padding(std::span<const int32_t> rows) {
  return {rows.begin(), std::ranges::find(rows, kNone)};
}

void distances(const Collection& collection, const Table<const double>& queries,
               const ListArrays& arrays, const Row<const double>& radii, const Row<double>& out) {
  const Lists lists = view(arrays);
  require_shapes(radii.size() == queries.shape(0) && out.size() == lists.items.size());
  std::ranges::fill(view(out), kInfinity);
  const auto metric = collection.make_metric(collection.points, view(queries));
  Within sink;
  for (size_t query = 0; query < queries.shape(0); ++query) {
    const std::span<const int32_t> rows = up_to_padding(lists.at(query));
    sink.limit = radii(query);
    sink.distances = out.data() + lists.starts[query];
    metric->measure(query, rows, sink);
  }
}

nb::tuple rerank(const Collection& collection, const SearchArrays& arrays,
                 const Table<const int32_t>& candidates) {
  Search search(collection, arrays);
  without_gil([&] {
    Nearest nearest = search.nearest();
    for (size_t query = 0; query < search.size(); ++query) {
      const std::span<const int32_t> rows = up_to_padding(view(candidates).at(query));
      nearest.filter().fetch(rows.first(smaller(rows.size(), 3 * nearest.k())));
      nearest.start(query, search.radius(query));
      nearest.consider(rows);
      search.finish(nearest);
    }
  });
  return search.results();
}

}  // namespace

void bind_spaces(nb::module_& module) {
  nb::class_<Collection>(module, "Collection");
  define(module, "are_finite", are_finite);
  define(module, "vectors", vectors);
  define(module, "with_more_points", with_more_points);
  define(module, "read_ahead", read_ahead, WithoutGil());
  define(module, "distances", distances, WithoutGil());
  define(module, "rerank", rerank);
}

}  // namespace nnsembed
