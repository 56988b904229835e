// Entry points from an inverted file: the vertices lie in lists, each around a centre, and a query
// estimates its distance to all those in its nearest lists.
#pragma once

#include <bit>
#include <memory>
#include <numeric>

#include "graph/product_codes.hpp"
#include "ivf/list_choice.hpp"

namespace nnsembed {

struct InvertedFile {
  Centres centres;
  std::span<const float> spreads;  // See ListChoice.
  std::span<const int32_t> sizes;
  std::vector<size_t> first_blocks;  // Of each list.
  Codebook book;
  const int32_t* members;  // 64 for each block.
  const uint8_t* cells;
  float power;  // Of the gaps that a query's tables sum.

  size_t lists() const { return sizes.size(); }

  std::span<const int32_t> members_of(size_t list) const {
    return {members + first_blocks[list] * Codebook::kBlockRows, size_t(sizes[list])};
  }
};

// Routes a query's code to its lists.
class ListChooser {
 public:
  // `allowed` has a bit for each member, or is empty. No query takes a list that it leaves empty.
  explicit ListChooser(const InvertedFile& file, std::span<const uint64_t> allowed = {})
      : file_(file),
        values_(2 * file.centres.code_bytes()),
        scores_(file.centres.padded_size()),
        choose_(file.spreads, kHalvings) {
    for (size_t list = 0; list < file.lists() && !allowed.empty(); ++list) {
      const auto first = allowed.begin() + file.first_blocks[list];
      const auto end = allowed.begin() + file.first_blocks[list + 1];
      if (std::all_of(first, end, std::logical_not{})) barred_.push_back(list);
    }
    if (barred_.size() == file.lists()) barred_.clear();
  }

  std::span<const int32_t> operator()(const uint8_t* code, double wanted) {
    unpack({code, file_.centres.code_bytes()}, values_.data());
    file_.centres.measure(values_, scores_.data());
    for (const size_t list : barred_) scores_[list] = float(kInfinity);
    return choose_(scores_, wanted);
  }

 private:
  static constexpr int kHalvings = 9;

  const InvertedFile& file_;
  Aligned<uint8_t> values_;
  Aligned<float> scores_;
  ListChoice choose_;
  std::vector<size_t> barred_;
};

// All the queries that want a list pass over it while it is in cache. Each meets its nearest list
// first, which sets its bar, and then the others by number: so no answer depends on another query.
class ListScanner {
 public:
  ListScanner(const InvertedFile& file, size_t queries, size_t wanted,
              std::span<const uint64_t> allowed = {})
      : file_(file),
        allowed_(allowed),
        choose_(file, allowed),
        distances_(file.book, file.centres.code_bytes(), file.power),
        table_bytes_(file.book.subspaces() * Codebook::kCells),
        wanted_(wanted),
        room_(Reservoir::room_for(wanted)),
        tables_(std::make_unique_for_overwrite<uint8_t[]>(queries * table_bytes_)),
        entries_(std::make_unique_for_overwrite<Reservoir::Entry[]>(queries * room_)) {
    reservoirs_.reserve(queries);
  }

  // The next query, which typically wants so many `lists`.
  void add(const uint8_t* code, double lists) {
    const int32_t query = int32_t(reservoirs_.size());
    reservoirs_.emplace_back(wanted_, file_.book.subspaces(), &entries_[query * room_]);
    distances_.measure(code);
    distances_.tabulate(&tables_[query * table_bytes_]);
    const std::span<const int32_t> chosen = choose_(code, lists);
    firsts_.push_back({chosen[0], query});
    for (const int32_t list : chosen.subspan(1)) others_.push_back({list, query});
  }

  // Writes each query's entry points, padded. Returns the queries, with near ones together.
  std::vector<int32_t> scan(Matrix<int32_t> entry_points) {
    for (std::vector<Visit>* visits : {&firsts_, &others_}) {
      if (reservoirs_.size() > 1) sort_by_list(*visits, file_.lists());
      for (std::span<const Visit> rest = *visits; !rest.empty();) {
        const auto share = [&](size_t count) {
          return count <= rest.size() && rest[count - 1].list == rest[0].list;
        };
        rest = share(4) ? scan_list<4>(rest) : share(2) ? scan_list<2>(rest) : scan_list<1>(rest);
      }
    }
    std::vector<int32_t> order;
    for (const auto [list, query] : firsts_) {
      reservoirs_[query].write(entry_points.at(query));
      order.push_back(query);
    }
    return order;
  }

 private:
  // The first few `visits`, which are to one list. Returns the others.
  template <size_t Queries>
  [[gnu::noinline]] std::span<const Visit> scan_list(std::span<const Visit> visits) {
    constexpr size_t rows = Codebook::kBlockRows;
    const size_t bytes = file_.book.block_bytes();
    const auto cells_of = [&](Visit visit) {
      return file_.cells + file_.first_blocks[visit.list] * bytes;
    };
    const uint8_t* tables[Queries];
    for (size_t at = 0; at < Queries; ++at) tables[at] = &tables_[visits[at].query * table_bytes_];
    const std::span<const int32_t> members = file_.members_of(visits[0].list);
    const uint8_t* block = cells_of(visits[0]);
    const uint8_t* const following = cells_of(visits[smaller(Queries, visits.size() - 1)]);
    for (size_t first = 0, later = Queries; first < members.size(); first += rows, block += bytes) {
      if (later < smaller(2 * Queries, visits.size())) {
        const int32_t query = visits[later++].query;
        prefetch(&tables_[query * table_bytes_], table_bytes_);
        __builtin_prefetch(&reservoirs_[query]);
      }
      const size_t left = members.size() - first;
      uint64_t present = ~uint64_t{0} >> (rows - smaller(rows, left));
      const size_t number = file_.first_blocks[visits[0].list] + first / rows;
      if (!allowed_.empty() && !(present &= allowed_[number])) continue;
      BlockSums sums[Queries];
      estimate(block, left > rows ? block + bytes : following, bytes, tables, sums);
      for (size_t at = 0; at < Queries; ++at) {
        reservoirs_[visits[at].query].offer(sums[at], &members[first], present);
      }
    }
    return visits.subspan(Queries);
  }

  const InvertedFile& file_;
  std::span<const uint64_t> allowed_;
  ListChooser choose_;
  CellDistances distances_;
  size_t table_bytes_, wanted_, room_;
  std::unique_ptr<uint8_t[]> tables_;
  std::unique_ptr<Reservoir::Entry[]> entries_;
  std::vector<Reservoir> reservoirs_;
  std::vector<Visit> firsts_, others_;
};

}  // namespace nnsembed
