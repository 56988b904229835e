// A range search that measures whole lists, from a query's nearest outwards. Each round doubles the
// number of lists, and a query stops once a round has added little to what it had found, or
// once it has as many points as it may list.
#pragma once

#include <algorithm>
#include <numeric>

#include "spaces/nearest.hpp"

namespace nnsembed {

struct Outward {
  Matrix<const float> squares;  // From each query to each list's centroid.
  size_t first_round;           // It takes so many lists.
  double least_yield;           // A round must bring more than this share of a query's neighbours.

  // Calls visit(list, the queries that reach it in this round).
  void run(std::span<const Nearest> nearest, auto visit) const {
    std::vector<int32_t> open(nearest.size());
    std::iota(open.begin(), open.end(), 0);
    std::vector<float> reached(nearest.size(), -std::numeric_limits<float>::infinity()), lowest;
    std::vector<size_t> before(nearest.size());
    std::vector<std::vector<int32_t>> visitors(squares.columns);
    for (size_t lists = first_round; !open.empty(); lists *= 2) {
      const bool is_last = lists >= squares.columns;
      lowest.resize(smaller(lists, squares.columns));
      for (const int32_t query : open) {
        const std::span<const float> own = squares.at(query);
        std::ranges::partial_sort_copy(own, lowest);
        const float low = std::exchange(reached[query], lowest.back()), high = lowest.back();
        for (size_t list = 0; list < own.size(); ++list) {
          if (own[list] <= high && own[list] > low) visitors[list].push_back(query);
        }
        before[query] = nearest[query].size();
      }
      for (size_t list = 0; list < visitors.size(); ++list) {
        std::erase_if(visitors[list], [&](int32_t query) { return nearest[query].is_full(); });
        if (!visitors[list].empty()) visit(list, std::span<const int32_t>(visitors[list]));
        visitors[list].clear();
      }
      std::erase_if(open, [&](int32_t query) {
        const size_t found = nearest[query].size();
        const bool is_spent = lists > first_round && found - before[query] <= least_yield * found;
        return is_last || is_spent || nearest[query].is_full();
      });
    }
  }
};

}  // namespace nnsembed
