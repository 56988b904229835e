// True distances, as every method of search asks for them.
#pragma once

#include "views.hpp"

namespace nnsembed {

constexpr double kProofMargin = 1 + 1e-6;  // Rounding must never make a bound reject a point.

// Takes the distances that a metric could not prove to exceed `limit`, which `take` may lower.
class Sink {
 public:
  double limit = kInfinity;
  size_t wanted = SIZE_MAX;  // Once it has so many, the furthest is its limit.

  // `place` counts within the rows being measured. `error` is the relative difference from a radius
  // that rounding could explain.
  virtual void take(size_t place, double distance, double error) = 0;

 protected:
  ~Sink() = default;
};

// A norm, the stored points, and one block of queries. A distance depends on its two points alone.
class Metric {
 public:
  virtual ~Metric() = default;

  virtual void measure(size_t query, std::span<const int32_t> rows, Sink& sink) = 0;
};

}  // namespace nnsembed
