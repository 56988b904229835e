// The paper's decision tree on the shifted Mazur map. A node's hash is its nearest centroid.
#pragma once

#include "ivf/product_scan.hpp"
#include "multiply.hpp"
#include "spaces/points.hpp"

namespace nnsembed {

// Turns points into float32 rows of whole cache lines: (point - shift) * scales.
class Standardiser {
 public:
  Standardiser(std::span<const double> shift, std::span<const double> scales, int exponent)
      : shift_(shift),
        scales_(padded<float>(shift.size())),
        wide_(scales_.size()),
        exponent_(exponent) {
    require(scales.size() == shift.size() && !shift.empty() && 2 <= exponent && exponent <= 4,
            "the embedding is out of range");
    std::ranges::copy(scales, scales_.begin());
  }

  size_t width() const { return shift_.size(); }
  size_t stride() const { return scales_.size(); }

  [[gnu::noinline]] void read(const Points& points, int32_t row, float* __restrict values) {
    points.subtract(row, shift_.data(), wide_.data());
    const double *const wide = wide_.data(), *const scales = scales_.data();
    const auto clipped = [=](size_t at) {
      return smaller(larger(load(wide + at) * load(scales + at), splat(-kLargest)),
                     splat(kLargest));
    };
    for (size_t at = 0, end = stride(); at < end; at += kLanes<float>) {
      store(values + at, to_floats(clipped(at), clipped(at + kLanes<double>)));
    }
  }

  // Applies the Mazur map from l_e to l_2 to such a row, which keeps its length.
  [[gnu::noinline]] void embed(float* __restrict values) const {
    if (exponent_ == 2) return;
    f32v squares{};
    for (size_t at = 0; at < stride(); at += kLanes<float>) {
      const f32v x = load(values + at);
      const f32v image = x * (exponent_ == 3 ? square_root(magnitude(x)) : magnitude(x));
      store(values + at, image);
      squares += image * image;
    }
    const float factor = std::pow(reduce(squares) + 1e-30f, 1.0f / float(exponent_) - 0.5f);
    for (size_t at = 0; at < stride(); at += kLanes<float>)
      store(values + at, load(values + at) * factor);
  }

  // Reads and embeds some rows, which `scratch` then holds.
  Matrix<float> images(const Points& points, std::span<const int32_t> rows,
                       Aligned<float>& scratch) {
    scratch.resize(larger(scratch.size(), rows.size() * stride()));
    points.for_each(rows, [&](size_t place, int32_t row) {
      read(points, row, &scratch[place * stride()]);
      embed(&scratch[place * stride()]);
    });
    return {scratch.data(), rows.size(), stride()};
  }

 private:
  static constexpr double kLargest = 1e8;  // Its fourth power, summed along a row, is a float.

  std::span<const double> shift_;
  Aligned<double> scales_, wide_;
  int exponent_;
};

// The children of one node, laid across the lanes.
class Centroids {
 public:
  Centroids(const float* rows, size_t count, size_t width)
      : count_(count),
        squares_((count + kLanes<float> - 1) / kLanes<float> * kLanes<float>, float(kInfinity)),
        columns_(width * squares_.size()) {
    for (size_t centroid = 0; centroid < count; ++centroid, rows += width) {
      double square = 0;
      for (size_t at = 0; at < width; ++at) {
        columns_[at * squares_.size() + centroid] = -2 * rows[at];
        square += double{rows[at]} * rows[at];
      }
      squares_[centroid] = float(square);
    }
  }

  size_t size() const { return count_; }

  // Gives each point's squared distances less its own square, and infinities as padding.
  Matrix<float> measure(Matrix<const float> points, Aligned<float>& scratch) const {
    const size_t stride = squares_.size();
    scratch.resize(larger(scratch.size(), points.rows * stride));
    const Matrix<float> scores{scratch.data(), points.rows, stride};
    for (size_t row = 0; row < points.rows; ++row) std::ranges::copy(squares_, scores[row]);
    const Matrix<const float> right{columns_.data(), columns_.size() / stride, stride};
    Multiplication<float, Matrix<const float>>{points, right, scores, false, true}.run();
    return scores;
  }

 private:
  size_t count_;
  Aligned<float> squares_, columns_;
};

// Leaves are stored relative to their branch, so float32 resolves tight clusters far from the
// shift.
class Tree {
 public:
  Tree(Matrix<const float> branches, std::span<const int32_t> starts, Matrix<const float> leaves)
      : branches_(branches),
        starts_(starts),
        root_(branches.data, branches.rows, branches.columns) {
    require(branches.rows > 0 && starts.size() == branches.rows + 1 && starts[0] == 0 &&
                size_t(starts.back()) == leaves.rows && leaves.columns == branches.columns &&
                std::ranges::adjacent_find(starts, std::greater_equal()) == starts.end(),
            "the tree's levels disagree");
    for (size_t branch = 0; branch < branches.rows; ++branch) {
      leaves_.emplace_back(leaves[starts[branch]], starts[branch + 1] - starts[branch],
                           leaves.columns);
    }
  }

  size_t branches() const { return branches_.rows; }
  size_t lists() const { return size_t(starts_.back()); }

  // Tries each point under its nearest few branches. For each of those it calls
  // take(point, the first list, the padded scores, their count, what to add to make them squares).
  // The points of a branch go together, so its leaves stay in cache.
  void descend(Matrix<const float> points, size_t tried, auto take) const {
    Aligned<float> scratch, residuals(kTogether * points.columns);
    std::vector<Visit> visits = nearest_branches(root_.measure(points, scratch), tried);
    sort_by_list(visits, branches());
    for (std::span<const Visit> rest = visits; !rest.empty();) {
      const int32_t branch = rest[0].list;
      float squares[kTogether];
      size_t count = 0;
      for (; count < smaller(kTogether, rest.size()) && rest[count].list == branch; ++count) {
        squares[count] =
            subtract(points[rest[count].query], branch, &residuals[count * points.columns]);
      }
      const Matrix<float> scores =
          leaves_[branch].measure({residuals.data(), count, points.columns}, scratch);
      for (size_t at = 0; at < count; ++at) {
        take(rest[at].query, starts_[branch], scores.at(at), leaves_[branch].size(), squares[at]);
      }
      rest = rest.subspan(count);
    }
  }

  static float least_of(std::span<const float> scores) {
    f32v least = splat(float(kInfinity));
    for (size_t at = 0; at < scores.size(); at += kLanes<float>)
      least = smaller(load(&scores[at]), least);
    return reduce(least, smaller);
  }

  // The first place that holds this score.
  static size_t place_of(std::span<const float> scores, float score) {
    for (size_t at = 0; at < scores.size() && score < float(kInfinity); at += kLanes<float>) {
      if (const uint32_t bits = sign_bits(load(&scores[at]) == score))
        return at + std::countr_zero(bits);
    }
    refuse("a centroid is not a number");
  }

 private:
  static constexpr size_t kTogether = 32;

  std::vector<Visit> nearest_branches(Matrix<float> scores, size_t tried) const {
    std::vector<Visit> visits;
    visits.reserve(scores.rows * smaller(tried, branches()));
    for (size_t point = 0; point < scores.rows; ++point) {
      const std::span<float> own = scores.at(point);
      for (size_t rank = 0; rank < smaller(tried, branches()); ++rank) {
        const size_t branch = tried >= branches() ? rank : place_of(own, least_of(own));
        own[branch] = float(kInfinity);
        visits.push_back({int32_t(branch), int32_t(point)});
      }
    }
    return visits;
  }

  // Returns the residual's square.
  float subtract(const float* __restrict point, int32_t branch, float* __restrict residual) const {
    const float* const centroid = branches_[branch];
    f32v squares{};
    size_t at = 0;
    for (; at + kLanes<float> <= branches_.columns; at += kLanes<float>) {
      const f32v gaps = load(point + at) - load(centroid + at);
      store(residual + at, gaps);
      squares += gaps * gaps;
    }
    float square = reduce(squares);
    for (; at < branches_.columns; ++at) {
      residual[at] = point[at] - centroid[at];
      square += residual[at] * residual[at];
    }
    return square;
  }

  Matrix<const float> branches_;
  std::span<const int32_t> starts_;
  Centroids root_;
  std::vector<Centroids> leaves_;
};

}  // namespace nnsembed
