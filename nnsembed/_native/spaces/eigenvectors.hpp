// Eigenvalues and eigenvectors of small Hermitian matrices, one matrix in each SIMD lane.
#pragma once

#include "spaces/eigenvalues.hpp"
#include "spaces/householder_lanes.hpp"

namespace nnsembed {

// No lane's result depends on its neighbours. Norms must be of order 1.
template <class Number>
class Eigensystems {
  using Packed = Lanes<Number>;

 public:
  explicit Eigensystems(size_t side)
      : side_(side),
        householder_(side),
        diagonal_(side),
        beside_(side),
        rotated_(side * side),
        phases_(side),
        vector_(side),
        components_(side * side) {}

  // Takes factor * (matrix + matrix*).
  void set(size_t lane, const Dense<Number>& matrix, double factor) {
    householder_.set(lane, matrix, factor);
  }

  [[gnu::noinline]] void solve(size_t count) {
    householder_.reduce(count);
    make_real();
    std::ranges::fill(rotated_, f64v{});
    for (size_t i = 0; i < side_; ++i) rotated_[i * side_ + i] = splat(1.0);
    for (size_t last = side_ - 1; last > 0; --last) {
      for (int step = 0; step < kMostQrSteps && qr_step(last); ++step) continue;
    }
    for (size_t k = 0; k < side_; ++k) {
      for (size_t i = 0; i < side_; ++i) vector_[i] = phases_[i] * rotated_[k * side_ + i];
      householder_.undo(vector_.data());
      for (size_t i = 0; i < side_; ++i) components_[i * side_ + k] = vector_[i];
    }
  }

  // The caller may change them before `compose`.
  std::span<f64v> eigenvalues() { return diagonal_; }

  Number component(size_t lane, size_t row, size_t vector) const {
    return in_lane(components_[row * side_ + vector], lane);
  }

  // Gives the first matrices the eigenvectors of their lanes, with the present eigenvalues.
  void compose(std::span<Dense<Number>> matrices) {
    for (size_t i = 0; i < side_; ++i) {
      for (size_t k = 0; k < side_; ++k) vector_[k] = components_[i * side_ + k] * diagonal_[k];
      for (size_t j = 0; j <= i; ++j) {
        const Packed entry = dot(&components_[j * side_], vector_.data(), side_);
        for (size_t lane = 0; lane < matrices.size(); ++lane) {
          matrices[lane].set(j, i, conjugate(in_lane(entry, lane)));
          matrices[lane].set(i, j, in_lane(entry, lane));
        }
      }
    }
  }

 private:
  // The first is a rounding error. The second keeps every square a normal number.
  static constexpr double kNegligible = 2e-16, kTiny = 1e-40;

  // Turns each axis by the phase that makes the tridiagonal matrix real.
  void make_real() {
    phases_[0] = phase_of(Packed{});
    for (size_t i = 0; i < side_; ++i) diagonal_[i] = householder_.diagonal(i);
    for (size_t i = 1; i < side_; ++i) {
      const Packed above = householder_.above(i), phase = phase_of(above);
      beside_[i - 1] = inner(phase, above);
      phases_[i] = plus_product(Packed{}, phases_[i - 1], conjugate(phase));
    }
  }

  // One sweep of QR with an explicit shift, which passes safely over a zero beside the diagonal.
  // Lanes where row `last` has split off stay as they are.
  bool qr_step(size_t last) {
    const auto open = magnitude(beside_[last - 1]) > kNegligible;
    if (!any(u64v(open))) return false;
    const f64v shift = wilkinson_shift(diagonal_[last - 1], diagonal_[last],
                                       beside_[last - 1] * beside_[last - 1] + kTiny * kTiny);
    f64v cosine = splat(1.0), sine{}, pivot = diagonal_[0] - shift;
    for (size_t i = 0; i < last; ++i) {
      const f64v entry = magnitude(beside_[i]) > kTiny ? beside_[i] : splat(kTiny);
      const f64v radius = square_root(pivot * pivot + entry * entry), inverse = 1 / radius;
      const f64v turned = cosine * entry, old_gamma = cosine * pivot;
      const f64v next = diagonal_[i + 1] - shift;
      if (i > 0) beside_[i - 1] = open ? sine * radius : beside_[i - 1];
      cosine = pivot * inverse;
      sine = entry * inverse;
      pivot = cosine * next - sine * turned;
      const f64v settled = shift + old_gamma + sine * (cosine * turned + sine * next);
      diagonal_[i] = open ? settled : diagonal_[i];
      rotate(i, open ? cosine : splat(1.0), open ? sine : f64v{});
    }
    beside_[last - 1] = open ? sine * pivot : beside_[last - 1];
    diagonal_[last] = open ? shift + cosine * pivot : diagonal_[last];
    return true;
  }

  void rotate(size_t i, f64v cosine, f64v sine) {
    f64v* __restrict const a = &rotated_[i * side_], * __restrict const b = a + side_;
    for (size_t at = 0, side = side_; at < side; ++at) {
      const f64v old = a[at];
      a[at] = cosine * old + sine * b[at];
      b[at] = cosine * b[at] - sine * old;
    }
  }

  size_t side_;
  LaneHouseholder<Number> householder_;
  std::vector<f64v> diagonal_, beside_, rotated_;     // An eigenvector in each row of the last.
  std::vector<Packed> phases_, vector_, components_;  // And in each column of the last.
};

}  // namespace nnsembed
