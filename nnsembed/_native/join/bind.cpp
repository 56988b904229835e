// Joining the points of overlapping leaves, and voting on their neighbours' neighbours.
#include "ivf/open.hpp"
#include "join/neighbour_lists.hpp"
#include "join/votes.hpp"

namespace nnsembed::join {
namespace {

constexpr size_t kLargestLeaf = 1 << 14, kLead = 3;

// `rows` gives the table's row for each of the leaves' items.
void join_leaves(const GridArrays& grid, const AnyTable& table, const Row<const int32_t>& rows,
                 const ListArrays& arrays, double p, size_t depth, const Table<double>& words,
                 const Row<uint8_t>& locks) {
  const Points points = open_points(table);
  const Lists leaves = view(arrays);
  require_shapes(rows.size() == leaves.items.size() && locks.size() == words.shape(0));
  Standardiser standardiser = open_standardiser(grid, points.width());
  NeighbourLists lists(code_view(words), view(locks), p, depth);
  // They are kept, since fresh pages cost about as much as a leaf.
  thread_local LeafDistances distances;
  thread_local Aligned<float> images;
  for (size_t leaf = 0; leaf < leaves.size(); ++leaf) {
    const std::span<const int32_t> members = leaves.at(leaf);
    require_shapes(members.size() <= kLargestLeaf);
    if (members.size() < 2) continue;
    const auto own_rows = view(rows).subspan(leaves.starts[leaf], members.size());
    const Matrix<float> values = standardiser.images(points, own_rows, images);
    distances.measure(values, points.width());
    for (size_t at = 0; at < members.size() + kLead; ++at) {
      if (at < members.size()) lists.fetch(members[at]);
      if (at >= kLead)
        lists.offer(distances, {values.data, values.rows, values.columns}, members, at - kLead);
    }
  }
}

void rank_by_votes(const Table<const int32_t>& edges, const Table<const int32_t>& leaves,
                   const Row<const int32_t>& vertices, size_t sure, size_t sources,
                   const Table<int32_t>& ranked) {
  require_shapes(larger(sure, sources) <= edges.shape(1) && ranked.shape(0) == vertices.size() &&
                 leaves.shape(0) == edges.shape(0) && leaves.shape(1) == Voter::kMostLeaves);
  Voter voter(view(edges), view(leaves), sure, sources);
  for (size_t at = 0; at < vertices.size(); ++at) voter.rank(vertices(at), view(ranked).at(at));
}

// A counting sort of the rows of `assignments` into each of their lists. Padding is skipped.
void group_by_list(const Table<const int32_t>& assignments, const Row<int64_t>& starts,
                   const Row<int32_t>& members) {
  require_shapes(starts.size() > 0 && members.size() == assignments.size());
  std::vector<int64_t> places(starts.size());
  for (size_t at = 0; at < members.size(); ++at) {
    require(uint32_t(assignments(at)) + 1 < places.size(), "an id is out of bounds");
    places[assignments(at) + 1] += assignments(at) != kNone;
  }
  std::partial_sum(places.begin(), places.end(), places.begin());
  std::ranges::copy(places, starts.data());
  for (size_t row = 0; row < assignments.shape(0); ++row) {
    for (const int32_t list : view(assignments).at(row)) {
      if (list != kNone) members(places[list]++) = int32_t(row);
    }
  }
}

}  // namespace
}  // namespace nnsembed::join

void nnsembed::bind_join(nb::module_& module) {
  define(module, "group_by_list", join::group_by_list, WithoutGil());
  define(module, "join_leaves", join::join_leaves, WithoutGil());
  define(module, "rank_by_votes", join::rank_by_votes, WithoutGil());
}
