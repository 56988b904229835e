// Eigenvalues of symmetric tridiagonal matrices, one matrix in each SIMD lane.
#pragma once

#include <algorithm>
#include <array>

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

constexpr int kMostQrSteps = 60;  // Wilkinson's shift always converges, as a rule in two or three.

// The eigenvalue of [[first, b], [b, last]] nearer to `last`, where link = b^2 > 0.
template <class Reals>
Reals wilkinson_shift(Reals first, Reals last, Reals link) {
  const Reals half = (first - last) / 2, root = square_root(half * half + link);
  return last - link / (half < 0 ? half - root : half + root);
}

// The root-free QR iteration of Pal, Walker and Kahan. Norms must be of order 1. No lane's result
// depends on its neighbours.
template <class Real>
class EigenvalueBatch {
  using Reals = Vector<Real>;
  // A QR step is one long chain of divisions, so several vectors take it side by side.
  static constexpr size_t kGroups = kVectorBytes == 64 ? 2 : 3;
  using Groups = std::array<Reals, kGroups>;

 public:
  static constexpr size_t kCapacity = kGroups * kLanes<Real>;

  // A link is dropped once it is this share of its diagonal entry. That changes an l_p norm only in
  // second order, by about p times the share, and never raises it.
  EigenvalueBatch(size_t side, Real tolerance)
      : tolerance_(tolerance), diagonal_(side), links_(side + 1) {}

  // A link is the square of entry (i, i + 1). What is not set is zero.
  void set_group(size_t group, size_t i, Reals diagonal, Reals link) {
    diagonal_[i][group] = diagonal;
    links_[i + 1][group] = link;
  }
  void set(size_t matrix, size_t i, Real diagonal, Real link) {
    diagonal_[i][matrix / kLanes<Real>][matrix % kLanes<Real>] = diagonal;
    links_[i + 1][matrix / kLanes<Real>][matrix % kLanes<Real>] = link;
  }

  [[gnu::noinline]] void solve() {
    for (size_t last = diagonal_.size() - 1; last > 0; --last) {
      for (int step = 0; step < kMostQrSteps && qr_step(last); ++step) continue;
    }
  }

  void read(size_t matrix, Real* eigenvalues) const {
    for (const Groups& row : diagonal_) {
      *eigenvalues++ = row[matrix / kLanes<Real>][matrix % kLanes<Real>];
    }
  }

  Reals read_group(size_t group, size_t i) const { return diagonal_[i][group]; }

  void clear() {
    std::ranges::fill(diagonal_, Groups{});
    std::ranges::fill(links_, Groups{});
  }

 private:
  // The first is the square of an error to accept. The second keeps every product a normal number.
  static constexpr Real kNegligible = std::is_same_v<Real, float> ? 1e-6 : 1e-32;
  static constexpr Real kTiny = std::is_same_v<Real, float> ? 1e-12 : 1e-50;

  // One shifted sweep over rows 0..last in the lanes where row `last` has not split off yet.
  bool qr_step(size_t last) {
    Groups* __restrict const diagonal = diagonal_.data(), * __restrict const links = links_.data();
    decltype(Reals{} > 0) open[kGroups], any_open{};
    for (size_t g = 0; g < kGroups; ++g) {
      open[g] = links[last][g] > kNegligible + tolerance_ * magnitude(diagonal[last][g]);
      any_open |= open[g];
    }
    if (!any(u64v(any_open))) return false;

    Groups shift, cosine, sine, gamma, pivot;  // Cosine, sine and pivot are squares.
    for (size_t g = 0; g < kGroups; ++g) {
      shift[g] = wilkinson_shift(diagonal[last - 1][g], diagonal[last][g], links[last][g] + kTiny);
      cosine[g] = splat<Real>(1);
      sine[g] = Reals{};
      gamma[g] = diagonal[0][g] - shift[g];
      pivot[g] = gamma[g] * gamma[g];
    }
    for (size_t i = 0; i < last; ++i) {
      for (size_t g = 0; g < kGroups; ++g) {
        const Reals link = links[i + 1][g] + kTiny, radius = pivot[g] + link;
        // One division gives the inverses of both.
        const Reals divisor = larger(pivot[g], splat(kTiny * kTiny)), both = 1 / (radius * divisor);
        const Reals inverse = both * divisor;
        const Reals next = diagonal[i + 1][g], old_gamma = gamma[g], old_cosine = cosine[g];
        links[i][g] = open[g] ? sine[g] * radius : links[i][g];
        const Reals scaled_gamma = pivot[g] * (next - shift[g]) - link * old_gamma;
        cosine[g] = pivot[g] * inverse;
        sine[g] = link * inverse;
        gamma[g] = scaled_gamma * inverse;
        diagonal[i][g] = open[g] ? old_gamma + (next - gamma[g]) : diagonal[i][g];
        pivot[g] =
            pivot[g] > kTiny * kTiny ? scaled_gamma * both * scaled_gamma : old_cosine * link;
      }
    }
    for (size_t g = 0; g < kGroups; ++g) {
      links[last][g] = open[g] ? sine[g] * pivot[g] : links[last][g];
      diagonal[last][g] = open[g] ? shift[g] + gamma[g] : diagonal[last][g];
    }
    return true;
  }

  Real tolerance_;
  std::vector<Groups> diagonal_, links_;  // Each link lies in the later of its two rows.
};

}  // namespace nnsembed
