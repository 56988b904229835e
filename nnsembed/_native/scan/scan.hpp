// The exact scan: lower bounds rule out nearly all points, and the true norm judges the rest.
#pragma once

#include <bit>

#include "lowest.hpp"
#include "spaces/nearest.hpp"

namespace nnsembed {

// One query's way through the blocks. Now and then the points with the 1.6 k lowest bounds
// are measured, which shrinks the radius. The others wait, and the final radius rules most of them
// out.
template <class Bounds>
class Scanner {
 public:
  // After its head start, it looks only for points `c` times nearer than the k-th so far.
  Scanner(std::span<const int32_t> rows, Bounds bounds, Nearest& nearest, double c)
      : rows_(rows),
        bounds_(std::move(bounds)),
        nearest_(nearest),
        c_(c),
        lowest_(nearest.k() * 8 / 5) {}

  // It then reads too little of a tile for fetching it all to pay.
  bool is_approximate() const { return c_ > 1; }
  int64_t lines() const { return lines_; }

  // No bound can exceed an infinite radius, so the first rows are measured. Then the blocks that
  // look nearest bring the radius close to its end.
  void start() {
    const bool has_radius = nearest_.limit < kInfinity;
    while (nearest_.limit > kLargestRadius && measured_ < rows_.size()) {
      if (nearest_.filter().admits(rows_[measured_])) batch_.push_back(rows_[measured_]);
      const bool is_enough = batch_.size() == nearest_.k() || batch_.size() == kMostWaiting;
      if (++measured_ == rows_.size() || is_enough) measure_batch();
    }
    if (has_radius || measured_ == rows_.size()) return;
    follow_radius();
    const size_t wanted = kNearestBlocks + 4 * nearest_.k() / Bounds::kRows;
    std::vector<uint32_t> blocks = bounds_.nearest_blocks(wanted, lines_);
    for (size_t at = 0; at < blocks.size(); ++at) {
      sweep(blocks[at], blocks[at] + 1);
      if (at == 0 || at + 1 == blocks.size()) measure_promising();
    }
    stride_ = blocks.empty() ? kFirstStride : rows_.size();
    std::ranges::sort(swept_ = std::move(blocks));
    if (c_ > 1) measure_waiting();
  }

  void visit(size_t block, size_t end) {
    slack_ = c_;
    while (block < end && measured_ < rows_.size()) {
      const size_t stop = smaller(end, block + stride_);
      stride_ = smaller(8 * stride_, rows_.size());  // The radius shrinks fastest at first.
      sweep(std::exchange(block, stop), stop);
      if (may_shrink_) measure_promising();
    }
  }

  void measure_waiting() {
    for (size_t next = 0; next < waiting_.size(); measure_batch()) {
      const float threshold = bounds_.threshold_at(reach());
      for (; next < waiting_.size() && batch_.size() < kBatch; ++next) {
        if (waiting_[next].sum <= threshold) batch_.push_back(waiting_[next].row);
      }
    }
    waiting_.resize(reviewed_ = 0);
  }

 private:
  static constexpr size_t kBatch = 96;  // Fills the lanes of the matrices' solver several times.
  static constexpr size_t kMostWaiting = 1 << 14;
  static constexpr double kLargestRadius = 1e300;  // Any stretch leaves it finite.
  static constexpr size_t kNearestBlocks = 6;      // More gave no better radius for their work.
  static constexpr size_t kFirstStride = 128 / Bounds::kRows;

  struct Waiting {
    float sum;
    int32_t row;
    bool is_whole;
  };

  double reach() const { return nearest_.is_full() ? nearest_.limit / slack_ : nearest_.limit; }

  void sweep(size_t first, size_t end) {
    if (waiting_.size() >= kMostWaiting) measure_waiting();
    if (reach() < radius_) follow_radius();
    bounds_.sweep(first, end, lines_, [&](size_t at, float sum, bool is_whole) {
      if (at < measured_ || at >= rows_.size() || !nearest_.filter().admits(rows_[at])) return;
      if (std::ranges::binary_search(swept_, at / Bounds::kRows)) return;
      waiting_.push_back({sum, rows_[at], is_whole});
      if (is_whole && sum < lowest_.kth() && may_shrink_) lowest_.insert(sum);
    });
  }

  void measure_promising() {
    size_t kept = reviewed_;
    for (const Waiting each : std::span(waiting_).subspan(reviewed_)) {
      if (each.is_whole && each.sum <= lowest_.kth()) {
        batch_.push_back(each.row);
      } else {
        waiting_[kept++] = each;
      }
    }
    waiting_.resize(reviewed_ = kept);
    measure_batch();
  }

  void measure_batch() {
    nearest_.consider(batch_);
    batch_.clear();
  }

  void follow_radius() {
    radius_ = reach();
    const float growth = bounds_.tighten(radius_);
    if (growth == 1) return;
    lowest_.multiply(growth);
    for (Waiting& each : waiting_) each.sum *= growth;
  }

  std::span<const int32_t> rows_;
  Bounds bounds_;
  Nearest& nearest_;
  double c_, slack_ = 1;
  double radius_ = kInfinity;  // That the tables follow.
  Lowest lowest_;
  bool may_shrink_ = nearest_.k() < rows_.size();
  size_t measured_ = 0;          // The first rows, before there was a radius.
  std::vector<uint32_t> swept_;  // The blocks of the head start.
  std::vector<Waiting> waiting_;
  size_t reviewed_ = 0, stride_ = SIZE_MAX / 16;
  std::vector<int32_t> batch_;
  int64_t lines_ = 0;
};

constexpr size_t kFewestToShare = 16;  // Scanners, that together read nearly all of a tile.

// All the scanners pass over one tile of blocks while it is in cache. The tiles come in
// bit-reversed order, so that in sorted points every query soon meets some near ones.
template <class Bounds>
void scan(Matrix<const uint8_t> codes, std::span<Scanner<Bounds>> scanners) {
  const size_t size = Bounds::tile_blocks(codes.columns);
  const size_t tiles = (codes.rows + size - 1) / size;
  const auto after = [&](size_t tile) {
    do {
      for (size_t bit = std::bit_ceil(tiles) / 2; bit && !((tile ^= bit) & bit);) bit /= 2;
    } while (tile >= tiles);
    return tile;
  };
  for (Scanner<Bounds>& scanner : scanners) scanner.start();
  const std::span<const uint8_t> bytes(codes.data, codes.rows * codes.columns);
  for (size_t turn = 0, tile = 0; turn < tiles && codes.rows; ++turn, tile = after(tile)) {
    // Each scanner fetches a share of the next tile.
    const auto next = block_of(bytes, after(tile), size * codes.columns);
    const size_t share = scanners.size() < kFewestToShare || scanners[0].is_approximate()
                             ? 0
                             : padded<uint8_t>(next.size() / scanners.size());
    for (size_t at = 0; at < scanners.size(); ++at) {
      if (at * share < next.size()) prefetch<2>(&next[at * share], share);
      scanners[at].visit(tile * size, smaller(codes.rows, (tile + 1) * size));
    }
  }
  for (Scanner<Bounds>& scanner : scanners) scanner.measure_waiting();
}

}  // namespace nnsembed
