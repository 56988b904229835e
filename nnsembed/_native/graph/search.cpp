// A block of queries through the graph in one call: encode, enter, walk, re-rank and check.
#include "graph/allowed.hpp"
#include "graph/starts.hpp"

namespace nnsembed {
namespace {

GraphIndex graph_index(const Collection& collection, Row<const int32_t> rows, AnyTable codes,
                       NormFields norm, Table<const int32_t> edges, QuantizerFields quantizer,
                       NoveltyArrays novelty, Row<const float> thresholds, ForestArrays forest,
                       std::optional<HasherArrays> hasher, std::optional<OpenInvertedFile> file) {
  const size_t columns = std::get<0>(quantizer).size();
  require_shapes(rows.size() == codes.shape(0) && std::get<1>(quantizer).size() == columns &&
                 (!hasher || columns == collection.points.width()));
  if (file) {
    for (size_t list = 0; list < file->lists(); ++list) {
      uint32_t highest = 0;
      for (const int32_t vertex : file->members_of(list))
        highest = larger(highest, uint32_t(vertex));
      require(highest < rows.size(), "an id is out of bounds");
    }
  }
  require_shapes(!file || (kind_of(codes) == CodeKind::kNibbles &&
                           file->centres.code_bytes() == open_codes(codes).bytes.columns));
  return {collection, rows,      codes,   open_scorer(codes, norm),
          edges,      quantizer, novelty, thresholds,
          forest,     hasher,    file};
}

// A query may lose this share of its k-th distance to clipping, and have its nearest and its k-th
// neighbour this far away.
using Tolerance = std::tuple<double, double, double>;

// Candidates that lie this many times nearer to each other than to the query form a clump, in which
// codes cannot rank them. See also nnsembed/recall/doubt.py.
constexpr double kClumpGap = 2.5;
constexpr size_t kFewestInAClump = 6;

// The first attempt whose answer could stand, counted from this one. Past the last, none could.
using Doubt = uint8_t;
constexpr Doubt kNothing = 0, kExactAnswer = 255;

class GraphSearch {
 public:
  GraphSearch(const GraphIndex& index, size_t k, const Walk& walk,
              std::span<const Tolerance> tolerances, std::span<const bool> allowed,
              std::span<const int32_t> look_up)
      : index_(index),
        k_(k),
        tolerances_(tolerances),
        filter_{view(index.collection.next_copy), allowed},
        walker_(*index.scorer, view(index.edges), {view(index.rows), filter_}),
        walk_(walk) {
    if (walk.is_listing() && walk.lists > 0) {
      nearby_.emplace(index.file.value(), look_up, filter_, walk.listed_share);
    } else if (walk.is_listing()) {
      listed_ = allowed_vertices(allowed, look_up, index.rows.size());
    }
  }

  // The queries that `answer` counts among.
  void take(Matrix<const double> queries) {
    metric_ = index_.collection.make_metric(index_.collection.points, queries);
    nearest_.emplace(*metric_, filter_, k_);
  }

  Doubt answer(size_t query, Start start, auto* rows, double* distances, int64_t& evaluations) {
    const size_t level = smaller(start.level, walk_.beams.size() - 1), fewest = walk_.candidates;
    candidates_.resize(fewest + fewest * level / 4);  // Its neighbours are harder to order, too.
    const size_t keep = larger(candidates_.size(), kFewestInAClump);
    if (!walk_.is_listing()) {
      walker_.walk(start.code, start.entry_points, beam_at(walk_.beams, level), keep);
    } else if (nearby_) {
      const auto vertices = nearby_->allowed_near(start.code, lists_at(walk_.lists, level));
      walker_.score_all(start.code, vertices, keep);
    } else {
      const auto vertices = std::span(listed_).first(listed_.size() - IdSet::kSpare);
      std::ranges::reverse(vertices);  // Those that the last query read last are still in cache.
      walker_.score_all(start.code, vertices, keep);
    }
    evaluations = walker_.evaluations();
    const std::span<int32_t> candidates = walker_.found(candidates_);
    for (int32_t& each : candidates) each = index_.rows(each);
    filter_.fetch(candidates);
    nearest_->start(query, kInfinity);
    nearest_->consider(candidates);
    const std::vector<Neighbour>& found = nearest_->finish();
    for (const Neighbour& each : found) *rows++ = each.row, *distances++ = each.distance;

    // A filtered walk that was cut short was still looking for allowed points, which lie far off.
    const bool is_lost = !filter_.allowed.empty() && walker_.was_cut_short();
    if (found.size() < k_ || is_lost) return kExactAnswer;
    return doubt(query, start, found.front().distance, found.back().distance, candidates.last(1));
  }

 private:
  // Is the query an outlier, outside the codes' range, or among points that they cannot tell apart?
  Doubt doubt(size_t query, Start start, double nearest, double furthest,
              std::span<const int32_t> last_candidate) {
    const auto& [offsets, scales, scale, resolution] = index_.quantizer;
    if (furthest == 0) return kNothing;
    if (scale == 0) return kExactAnswer;
    // A wider walk hardly shortens the k-th distance, so this one says which will do.
    Doubt needed = kNothing;
    for (const auto& [clipping, far_nearest, far_last] : tolerances_) {
      const bool is_near = nearest <= far_nearest && furthest <= far_last;
      if (is_near && start.lost <= clipping * furthest * scale + resolution / 8) break;
      ++needed;
    }
    if (std::get<2>(tolerances_[0]) < kInfinity && found_a_clump()) return kExactAnswer;
    if (needed != kNothing) return needed;
    const double blur = larger(resolution / 2, rounding_of(start.code)) / scale;
    if (!(nearest < blur)) return kNothing;
    nearest_->start(query, blur);
    nearest_->consider(last_candidate);
    return nearest_->finish().empty() ? kNothing : 1;
  }

  bool found_a_clump() const {
    const Shortlist& best = walker_.best();
    if (best.size() < kFewestInAClump) return false;
    const Scorer& scorer = *index_.scorer;
    const int32_t other = best[best.size() - 1].vertex();
    const int32_t others[4] = {other, other, other, other};
    float gaps[4];
    scorer.score(scorer.codes[best[0].vertex()], others, 1, 0, gaps);
    return gaps[0] * clump_factor_ < best[0].score();
  }

  double rounding_of(const uint8_t* code) const {
    const CodeKind kind = kind_of(index_.codes);
    if (kind != CodeKind::kFloats && kind != CodeKind::kBfloats) return 0;
    f32v largest{};
    for (size_t at = 0; at < index_.scorer->codes.columns; at += kVectorBytes) {
      const u32v words = u32v(load(code + at));
      largest = larger(magnitude(f32v(words)), largest);
      if (kind == CodeKind::kBfloats) largest = larger(magnitude(f32v(words << 16)), largest);
    }
    const double share = kind == CodeKind::kFloats ? 1e-5 : 0x1p-6;
    return share * reduce(largest, larger) + 1e-18;  // Below that, squares vanish.
  }

  const GraphIndex& index_;
  size_t k_;
  std::span<const Tolerance> tolerances_;
  Filter filter_;
  std::unique_ptr<Metric> metric_;
  std::optional<Nearest> nearest_;
  Walker walker_;
  const Walk& walk_;
  double clump_factor_ = std::pow(kClumpGap, index_.scorer->power);
  std::optional<AllowedNearby> nearby_;
  std::vector<int32_t> listed_, candidates_;
};

using WalkFields = std::tuple<size_t, size_t, std::vector<BeamFields>, size_t, double, double>;

// One kind of request, checked once.
struct GraphPlan {
  const GraphIndex& index;
  size_t k;
  Walk walk;
  std::vector<Tolerance> tolerances;  // Of this attempt, and then of the later ones.
  std::optional<Row<const int32_t>> look_up;

  GraphSearch search_among(const Mask& allowed) const {
    return {index,
            k,
            walk,
            tolerances,
            allowed ? view(*allowed) : std::span<const bool>(),
            look_up ? view(*look_up) : std::span<const int32_t>()};
  }
};

GraphPlan graph_plan(const GraphIndex& index, size_t k, WalkFields fields,
                     std::vector<Tolerance> tolerances, std::optional<Row<const int32_t>> look_up) {
  const Walk walk = std::apply([](auto&... field) { return Walk{std::move(field)...}; }, fields);
  require_shapes(k > 0 && !tolerances.empty() && tolerances.size() < kExactAnswer &&
                 (walk.lists == 0 || index.file) && (walk.is_listing() || walk.entry_points > 0));
  return {index, k, walk, tolerances, look_up};
}

nb::tuple search_graph(const GraphPlan& plan, const AnyTable& table,
                       const std::optional<StartArrays>& given, const Mask& allowed) {
  const size_t count = table.shape(0), k = plan.k;
  std::vector<int32_t> rows(count * k, kNone);
  std::vector<double> distances(count * k, kInfinity);
  std::vector<int64_t> evaluations(count);
  std::vector<Doubt> doubts(count);
  without_gil([&] {
    const Points queries = open_points(table);
    const Starts starts =
        given ? Starts(plan.index, *given) : Starts(plan.index, queries, plan.walk);
    require_shapes(starts.order().size() == count);
    GraphSearch search = plan.search_among(allowed);
    Aligned<double> values;
    for (size_t group = 0; group * kGroup < count; ++group) {
      const std::span<const int32_t> some = block_of(starts.order(), group, kGroup);
      search.take(queries.widen(some, values));
      for (size_t at = 0; const size_t query : some) {
        doubts[query] = search.answer(at++, starts[query], &rows[query * k], &distances[query * k],
                                      evaluations[query]);
      }
    }
  });
  const bool is_sure = std::ranges::count(doubts, kNothing) == std::ssize(doubts);
  return nb::make_tuple(to_numpy<int32_t>(std::move(rows), {count, k}),
                        to_numpy<double>(std::move(distances), {count, k}),
                        to_numpy<int64_t>(std::move(evaluations)),
                        is_sure ? nb::none() : nb::cast(to_numpy<uint8_t>(std::move(doubts))));
}

bool search_one(const GraphPlan& plan, const AnyInput& array, const Mask& allowed,
                const Table<int64_t>& rows, const Table<double>& distances,
                const Row<int64_t>& evaluations) {
  require_shapes(rows.size() == plan.k && distances.size() == plan.k && evaluations.size() == 1);
  const Points& points = plan.index.collection.points;
  const std::optional<Points> query = lone_vector(array, points.width());
  if (!query || (allowed && allowed->size() != points.size())) return false;
  const Starts starts(plan.index, *query, plan.walk);
  GraphSearch search = plan.search_among(allowed);
  Aligned<double> values;
  search.take(query->widen(0, 1, values));
  return search.answer(0, starts[0], rows.data(), distances.data(), evaluations(0)) == kNothing;
}

}  // namespace

void bind_graph_search(nb::module_& module) {
  nb::class_<GraphIndex>(module, "GraphIndex");
  define(module, "graph_index", graph_index);
  nb::class_<GraphPlan>(module, "GraphPlan");
  define(module, "graph_plan", graph_plan, nb::keep_alive<0, 1>());
  define(module, "search_graph", search_graph);
  define(module, "search_one", search_one, WithoutGil());
}

}  // namespace nnsembed
