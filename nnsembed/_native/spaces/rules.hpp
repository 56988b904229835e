// What each query may find, beside the mask that all queries share.
#pragma once

#include "views.hpp"

namespace nnsembed {

struct QueryRule {
  std::span<const int64_t> groups;  // Of each row. Empty if a row may be in any.
  int64_t own_group = 0;
  bool wants_own_group = false;
  int64_t first_barred = 0, end_barred = 0;

  bool passes_all() const { return groups.empty() && first_barred == end_barred; }

  bool passes(int32_t row) const {
    if (first_barred <= row && row < end_barred) return false;
    if (groups.empty()) return true;
    require(size_t(row) < groups.size(), "an id is out of bounds");
    return (groups[row] == own_group) == wants_own_group;
  }
};

struct Rules {
  std::span<const int64_t> groups;      // Of each row.
  std::span<const int64_t> own_groups;  // Of each query. Empty if they play no part.
  bool wants_own_group = false, keeps_one_per_group = false;
  Matrix<const int64_t> barred{};  // A range of rows for each query, or none at all.

  QueryRule of(size_t query) const {
    QueryRule rule;
    if (!own_groups.empty()) rule = {groups, own_groups[query], wants_own_group};
    if (barred.rows) rule.first_barred = barred[query][0], rule.end_barred = barred[query][1];
    return rule;
  }
};

}  // namespace nnsembed
