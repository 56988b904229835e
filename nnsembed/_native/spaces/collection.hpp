// The stored points under their norm, and the form in which every search takes and returns arrays.
#pragma once

#include <nanobind/stl/optional.h>

#include <functional>
#include <memory>
#include <optional>

#include "arrays.hpp"
#include "spaces/nearest.hpp"
#include "spaces/points.hpp"

namespace nnsembed {

std::optional<Dtype> dtype_of(nb::dlpack::dtype given);
Points open_points(const AnyTable& table);
bool are_finite(const AnyInput& array);  // Of float32 or float64.

// A user's array that holds one vector, if it is fit to search as it is.
std::optional<Points> lone_vector(const AnyInput& array, size_t width);

using Mask = std::optional<Row<const bool>>;

// Each call makes its own metric, so threads may share a collection.
struct Collection {
  AnyTable table;
  Row<const int32_t> next_copy;
  std::function<std::unique_ptr<Metric>(const Points&, Matrix<const double>)> make_metric;
  Points points = open_points(table);
  std::vector<AnyTable> later_tables = {};  // They are held, so that they outlive the points.
};

// The fields of `Rules`, if a request has any.
using RuleArrays = std::optional<
    std::tuple<Row<const int64_t>, Row<const int64_t>, bool, bool, Table<const int64_t>>>;

// Queries, k, a radius for each query, a flag for each row or none at all, and the rules.
using SearchArrays =
    std::tuple<Table<const double>, size_t, Row<const double>, Row<const bool>, RuleArrays>;

// One block of queries, and its answers so far.
class Search {
 public:
  Search(const Collection& collection, const SearchArrays& arrays);
  Search(std::unique_ptr<Metric> metric, Filter filter, size_t k, std::span<const double> radii,
         const RuleArrays& rules);

  size_t size() const { return radii_.size(); }
  double radius(size_t query) const { return radii_[query]; }
  const Filter& shared_filter() const { return filter_; }
  Nearest nearest() const { return {*metric_, filter_, k_, rules_}; }

  // One for each query, all started.
  std::vector<Nearest> nearest_of_each() const;

  // Queries finish in order. `scored` counts the work done on bounds, in the method's own unit.
  void finish(Nearest& nearest, int64_t scored = 0);

  // Rows, distances, and the counts of rows measured and of work scored. Needs the GIL.
  nb::tuple results();

 private:
  std::unique_ptr<Metric> metric_;
  Filter filter_;
  Rules rules_;
  size_t k_, width_ = 0;
  std::span<const double> radii_;
  std::vector<Neighbour> found_;
  std::vector<int64_t> sizes_, measured_, scored_;
};

}  // namespace nnsembed
