// Entry points from an inverted file: the vertices lie in lists, each around a centre, and a query
// estimates its distance to all those in its nearest lists.
#pragma once

#include <bit>
#include <memory>
#include <numeric>

#include "graph/product_codes.hpp"

namespace nnsembed {

struct InvertedFile {
  Centres centres;
  std::span<const float> spreads;  // See ListChooser.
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

// A query takes its j-th list while (its score over the first's, less 1) sqrt(j) is at most the
// spread at which a typical query has the wanted number. Near-ties then get more lists.
class ListChooser {
 public:
  explicit ListChooser(const InvertedFile& file)
      : file_(file),
        values_(2 * file.centres.code_bytes()),
        scores_(file.centres.padded_size()),
        chosen_(file.lists()) {}

  // The nearest comes first, and the others by number.
  std::span<const int32_t> operator()(const uint8_t* code, double wanted) {
    const size_t lists = file_.lists();
    unpack({code, file_.centres.code_bytes()}, values_.data());
    file_.centres.measure(values_, scores_.data());
    f32v lowest = load(scores_.data()), highest{};
    for (size_t at = 0; at < lists; at += kLanes<float>) {
      const f32v scores = load(&scores_[at]);
      lowest = smaller(scores, lowest);
      highest = larger(scores < float(kInfinity) ? scores : f32v{}, highest);
    }
    const float best = reduce(lowest, smaller), worst = reduce(highest, larger);
    const float limit = wanted >= double(lists) ? worst : limit_for(float(wanted), best, worst);
    size_t count = 0;
    for (size_t at = 0; at < lists; at += kLanes<float>) {
      for (uint32_t bits = sign_bits(load(&scores_[at]) <= limit); bits; bits &= bits - 1) {
        chosen_[count++] = int32_t(at + std::countr_zero(bits));
      }
    }
    const std::span<int32_t> chosen(chosen_.data(), count);
    const auto nearest = std::ranges::find(chosen, best, [&](int32_t at) { return scores_[at]; });
    std::rotate(chosen.begin(), nearest, nearest + 1);
    return chosen;
  }

 private:
  static constexpr int kHalvings = 9;
  static constexpr float kFewest = 0.4f, kMost = 4;  // Times the wanted number.

  // By bisection.
  float limit_for(float wanted, float best, float worst) const {
    const size_t whole = smaller(size_t(wanted), file_.lists() - 1);
    const float below = whole ? file_.spreads[whole - 1] : 0;
    const float spread = below + (file_.spreads[whole] - below) * (wanted - float(whole));
    float low = best, high = worst;
    for (int round = 0; round < kHalvings; ++round) {
      const float limit = low + (high - low) / 2;
      i32v counts{};
#pragma GCC unroll 4
      for (size_t at = 0; at < scores_.size(); at += kLanes<float>) {
        counts = load(&scores_[at]) <= limit ? counts + 1 : counts;
      }
      const float count = float(reduce(counts));
      const bool is_far = (limit - best) * std::sqrt(count) > spread * best;
      const bool is_enough = (count >= kMost * wanted) | (is_far & (count >= kFewest * wanted));
      high = is_enough ? limit : high;
      low = is_enough ? low : limit;
    }
    return high;
  }

  const InvertedFile& file_;
  Aligned<uint8_t> values_;
  Aligned<float> scores_;
  std::vector<int32_t> chosen_;
};

// One query's lowest estimates so far. They stay unsorted, and a histogram of them sets the bar.
class Contenders {
 public:
  struct Entry {
    int32_t vertex;
    uint32_t bucket;
  };

  static size_t room_for(size_t wanted) { return 5 * wanted + 2 * Codebook::kBlockRows; }

  // The buckets span the estimates up to a random point's.
  Contenders(size_t wanted, size_t subspaces, Entry* entries)
      : wanted_(wanted),
        shift_(std::bit_width(subspaces / Codebook::kRun - 1)),
        entries_(entries) {}

  // Of the `members`, only those that `present` has a bit for.
  [[gnu::always_inline]] void offer(const BlockSums& sums, const int32_t* members,
                                    uint64_t present) {
    uint64_t chosen = present & sums.below(bar_);
    if (!chosen) return;
    Entry* next = entries_ + size_;
    size_t inside = inside_ + std::popcount(chosen), top = top_;
    for (const int shift = shift_; chosen; chosen &= chosen - 1) {
      const size_t point = std::countr_zero(chosen);
      const uint32_t bucket = smaller(uint32_t(sums[point] >> shift), kBuckets - 1);
      *next++ = {members[point], bucket};
      ++counts_[bucket];
    }
    while (inside >= wanted_) inside -= counts_[--top];
    size_ = size_t(next - entries_), inside_ = inside, top_ = top;
    if (top < kBuckets) bar_ = uint16_t(top << shift_);
    if (size_ + Codebook::kBlockRows >= room_for(wanted_)) thin_out();
  }

  // Padded.
  void write(std::span<int32_t> vertices) {
    thin_out();
    for (size_t at = 0; at < wanted_; ++at) vertices[at] = at < size_ ? entries_[at].vertex : kNone;
  }

 private:
  static constexpr uint32_t kBuckets = 256;

  // Keeps those below the top bucket, and the first few of those in it.
  void thin_out() {
    Entry* kept = entries_;
    int64_t spare = int64_t(wanted_ - inside_);
    for (const size_t top = top_; const Entry entry : std::span(entries_, size_)) {
      spare -= entry.bucket == top;
      *kept = entry;
      kept += entry.bucket < top + (spare >= 0);
    }
    size_ = size_t(kept - entries_);
  }

  size_t wanted_, size_ = 0;
  size_t top_ = kBuckets, inside_ = 0;  // Fewer than are wanted lie inside, below the top bucket.
  int shift_;
  uint16_t bar_ = UINT16_MAX;
  Entry* entries_;
  uint32_t counts_[kBuckets] = {};
};

// All the queries that want a list pass over it while it is in cache. Each meets its nearest list
// first, which sets its bar, and then the others by number: so no answer depends on another query.
class ListScanner {
 public:
  ListScanner(const InvertedFile& file, size_t queries, size_t wanted)
      : file_(file),
        choose_(file),
        distances_(file.book, file.centres.code_bytes(), file.power),
        table_bytes_(file.book.subspaces() * Codebook::kCells),
        wanted_(wanted),
        room_(Contenders::room_for(wanted)),
        tables_(std::make_unique_for_overwrite<uint8_t[]>(queries * table_bytes_)),
        entries_(std::make_unique_for_overwrite<Contenders::Entry[]>(queries * room_)) {
    contenders_.reserve(queries);
  }

  // The next query, which typically wants so many `lists`.
  void add(const uint8_t* code, double lists) {
    const int32_t query = int32_t(contenders_.size());
    contenders_.emplace_back(wanted_, file_.book.subspaces(), &entries_[query * room_]);
    distances_.measure(code);
    distances_.tabulate(&tables_[query * table_bytes_]);
    const std::span<const int32_t> chosen = choose_(code, lists);
    firsts_.push_back({chosen[0], query});
    for (const int32_t list : chosen.subspan(1)) others_.push_back({list, query});
  }

  // Writes each query's entry points, padded. Returns the queries, with near ones together.
  std::vector<int32_t> scan(Matrix<int32_t> entry_points) {
    for (std::vector<Visit>* visits : {&firsts_, &others_}) {
      if (contenders_.size() > 1) sort_by_list(*visits);
      for (std::span<const Visit> rest = *visits; !rest.empty();) {
        const auto share = [&](size_t count) {
          return count <= rest.size() && rest[count - 1].list == rest[0].list;
        };
        rest = share(4) ? pay<4>(rest) : share(2) ? pay<2>(rest) : pay<1>(rest);
      }
    }
    std::vector<int32_t> order;
    for (const auto [list, query] : firsts_) {
      contenders_[query].write(entry_points.at(query));
      order.push_back(query);
    }
    return order;
  }

 private:
  struct Visit {
    int32_t list, query;
  };

  void sort_by_list(std::vector<Visit>& visits) const {
    std::vector<uint32_t> places(file_.lists() + 1);
    for (const Visit visit : visits) ++places[visit.list + 1];
    std::partial_sum(places.begin(), places.end(), places.begin());
    std::vector<Visit> sorted(visits.size());
    for (const Visit visit : visits) sorted[places[visit.list]++] = visit;
    visits = std::move(sorted);
  }

  // The first few `visits`, which are to one list. Returns the others.
  template <size_t Queries>
  [[gnu::noinline]] std::span<const Visit> pay(std::span<const Visit> visits) {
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
        __builtin_prefetch(&contenders_[query]);
      }
      const size_t left = members.size() - first;
      BlockSums sums[Queries];
      estimate(block, left > rows ? block + bytes : following, bytes, tables, sums);
      for (size_t at = 0; at < Queries; ++at) {
        contenders_[visits[at].query].offer(sums[at], &members[first],
                                            ~uint64_t{0} >> (rows - smaller(rows, left)));
      }
    }
    return visits.subspan(Queries);
  }

  const InvertedFile& file_;
  ListChooser choose_;
  CellDistances distances_;
  size_t table_bytes_, wanted_, room_;
  std::unique_ptr<uint8_t[]> tables_;
  std::unique_ptr<Contenders::Entry[]> entries_;
  std::vector<Contenders> contenders_;
  std::vector<Visit> firsts_, others_;
};

}  // namespace nnsembed
