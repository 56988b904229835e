// A block of queries scans its lists one list at a time, so that each is read from memory once.
#pragma once

#include <memory>

#include "ivf/residual_codes.hpp"

namespace nnsembed {

struct ResidualLists {
  Codebook book;
  float power;  // Of the gaps that a query's tables sum.
  std::span<const int32_t> sizes;
  Matrix<const float> anchors;
  std::span<const float> spreads;
  const int32_t* members;  // 64 for each block.
  const uint8_t* codes;
  std::vector<size_t> first_blocks;
};

// Each query meets its nearest list first, which sets its units and its bar, and then the others by
// number. So no answer depends on another query.
class ResidualScanner {
 public:
  // `allowed` has a bit for each member, or is empty.
  ResidualScanner(const ResidualLists& lists, size_t queries, size_t wanted,
                  std::span<const uint64_t> allowed)
      : lists_(lists),
        allowed_(allowed),
        wanted_(wanted),
        room_(Reservoir::room_for(wanted)),
        table_bytes_(lists.book.subspaces() * Codebook::kCells),
        tabulator_(lists.book, lists.power),
        tables_(ResidualTables::kMostQueries * table_bytes_),
        values_(std::make_unique_for_overwrite<float[]>(queries * lists.anchors.columns)),
        entries_(std::make_unique_for_overwrite<Reservoir::Entry[]>(queries * room_)) {
    queries_.reserve(queries);
  }

  // Takes the next query, standardised, with its lists. The nearest of those comes first.
  void add(const float* row, std::span<const int32_t> chosen) {
    const int32_t query = int32_t(queries_.size());
    permute(lists_.book, row, values_of(query));
    queries_.push_back({Reservoir(wanted_, lists_.book.subspaces(), &entries_[query * room_])});
    firsts_.push_back({chosen[0], query});
    for (const int32_t list : chosen.subspan(1)) others_.push_back({list, query});
  }

  void scan(Matrix<int32_t> ranked) {
    for (std::vector<Visit>* visits : {&firsts_, &others_}) {
      if (queries_.size() > 1) sort_by_list(*visits, lists_.sizes.size());
      for (std::span<const Visit> rest = *visits; !rest.empty();) {
        const auto share = [&](size_t count) {
          return count <= rest.size() && rest[count - 1].list == rest[0].list;
        };
        rest = share(4) ? scan_list<4>(rest) : share(2) ? scan_list<2>(rest) : scan_list<1>(rest);
      }
    }
    for (size_t query = 0; query < queries_.size(); ++query)
      queries_[query].best.write_ranked(ranked.at(query));
  }

 private:
  static constexpr float kMeanEntry = 20;  // Only far points then saturate a run's sum.

  struct Query {
    Reservoir best;
    float unit = 0, factor = 0;  // They scale the gaps, and then the tables.
  };

  float* values_of(int32_t query) { return &values_[query * lists_.anchors.columns]; }

  // Returns the factor on the tables.
  float aim(size_t place, Visit visit) {
    Query& query = queries_[visit.query];
    const float *const values = values_of(visit.query), *const anchor = lists_.anchors[visit.list];
    const float spread = lists_.spreads[visit.list];
    const bool is_first = query.unit == 0;
    if (is_first) {
      float squares = 0;
      for (size_t at = 0; at < lists_.anchors.columns; ++at)
        squares += (values[at] - anchor[at]) * (values[at] - anchor[at]);
      query.unit = larger(spread, std::sqrt(squares / float(lists_.anchors.columns))) + 1e-20f;
    }
    tabulator_.aim(place, values, anchor, spread, query.unit);
    if (is_first) query.factor = kMeanEntry / (tabulator_.mean(place) + 1e-20f);
    require(query.factor >= 0, "a centroid is not a number");
    return query.factor;
  }

  // Takes the first few `visits`, which are to one list, and returns the others.
  template <size_t Queries>
  [[gnu::noinline]] std::span<const Visit> scan_list(std::span<const Visit> visits) {
    constexpr size_t rows = Codebook::kBlockRows;
    const size_t bytes = lists_.book.block_bytes(), size = size_t(lists_.sizes[visits[0].list]);
    const std::span<const Visit> later = visits.subspan(Queries);
    const uint8_t* tables[Queries];
    float factors[Queries];
    for (size_t at = 0; at < Queries; ++at) {
      if (at < later.size()) {
        prefetch(values_of(later[at].query), lists_.anchors.columns * sizeof(float));
        __builtin_prefetch(&queries_[later[at].query]);
        __builtin_prefetch(&queries_[later[at].query].unit);
      }
      tables[at] = &tables_[at * table_bytes_];
      factors[at] = aim(at, visits[at]);
    }
    tabulator_.write(factors, tables_.data());
    size_t block = lists_.first_blocks[visits[0].list];
    const size_t following = later.empty() ? block : lists_.first_blocks[later[0].list];
    for (size_t first = 0; first < size; first += rows, ++block) {
      const size_t left = size - first;
      uint64_t present = ~uint64_t{0} >> (rows - smaller(rows, left));
      if (!allowed_.empty() && !(present &= allowed_[block])) continue;
      BlockSums sums[Queries];
      estimate(lists_.codes + block * bytes,
               lists_.codes + (left > rows ? block + 1 : following) * bytes, bytes, tables, sums);
      for (size_t at = 0; at < Queries; ++at) {
        queries_[visits[at].query].best.offer(sums[at], lists_.members + block * rows, present);
      }
    }
    return later;
  }

  const ResidualLists& lists_;
  std::span<const uint64_t> allowed_;
  size_t wanted_, room_, table_bytes_;
  ResidualTables tabulator_;
  Aligned<uint8_t> tables_;
  std::unique_ptr<float[]> values_;
  std::unique_ptr<Reservoir::Entry[]> entries_;
  std::vector<Query> queries_;
  std::vector<Visit> firsts_, others_;
};

}  // namespace nnsembed
