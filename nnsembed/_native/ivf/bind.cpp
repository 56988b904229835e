// Fitting, filling and scanning an inverted file.
#include "ivf/list_choice.hpp"
#include "ivf/list_scan.hpp"
#include "ivf/open.hpp"

namespace nnsembed::ivf {
namespace {

using BookArrays = std::pair<Table<const int32_t>, Array<const float, 3>>;

constexpr size_t kRoutedTogether = 1024, kQueriesTogether = 256;
constexpr int kChoiceHalvings = 16;

Codebook open_book(const BookArrays& arrays, size_t width) {
  const auto& [columns, centres] = arrays;
  require_shapes(columns.size() > 0 && columns.shape(0) % Codebook::kRun == 0 &&
                 centres.size() == columns.size() * Codebook::kCells);
  for (size_t at = 0; at < columns.size(); ++at)
    require(columns(at) < int64_t(width), "a column is missing");
  return {view(columns), centres.data()};
}

size_t blocks_for(int32_t size) {
  require(size >= 0, "a list has a negative size");
  return (size_t(size) + Codebook::kBlockRows - 1) / Codebook::kBlockRows;
}

// The arrays are held, so that they outlive the views of them.
struct Router {
  GridArrays grid;
  Table<const float> branches;
  Row<const int32_t> starts;
  std::shared_ptr<const Tree> tree;

  // Fills a padded row of squared distances for each image, with infinities for lists not tried.
  void score(Matrix<const float> images, size_t tried, Matrix<float> squares) const {
    std::fill_n(squares.data, images.rows * squares.columns, float(kInfinity));
    tree->descend(
        images, tried,
        [=](size_t point, size_t first, std::span<float> scores, size_t count, float square) {
          float* const own = squares[point] + first;
          for (size_t at = 0; at < count; ++at) own[at] = larger(scores[at] + square, 0.0f);
        });
  }
};

Router router(GridArrays grid, Table<const float> branches, Row<const int32_t> starts,
              Table<const float> leaves) {
  open_standardiser(grid, branches.shape(1));
  return {grid, branches, starts,
          std::make_shared<Tree>(view(branches), view(starts), view(leaves))};
}

void embed_rows(const GridArrays& grid, const AnyTable& table, const Row<const int32_t>& rows,
                const Table<float>& out) {
  const Points points = open_points(table);
  Standardiser standardiser = open_standardiser(grid, points.width());
  require_shapes(out.shape(0) == rows.size() && out.shape(1) == points.width());
  Aligned<float> scratch;
  for (size_t first = 0; first < rows.size(); first += kRoutedTogether) {
    const auto images = standardiser.images(
        points, block_of(view(rows), first / kRoutedTogether, kRoutedTogether), scratch);
    for (size_t at = 0; at < images.rows; ++at)
      std::copy_n(images[at], points.width(), view(out)[first + at]);
  }
}

void sum_by_list(const Table<const float>& values, const Row<const int32_t>& assignments,
                 const Table<double>& sums) {
  require_shapes(assignments.size() == values.shape(0) && sums.shape(1) == values.shape(1));
  for (size_t row = 0, width = values.shape(1); row < assignments.size(); ++row) {
    double* __restrict const sum = view(sums).at(assignments(row)).data();
    const float* __restrict const own = view(values)[row];
    for (size_t at = 0; at < width; ++at) sum[at] += own[at];
  }
}

// Finds each row's nearest few lists under so many branches, and pads all but the first.
void assign(const Router& router, const AnyTable& table, const Row<const int32_t>& rows,
            size_t tried, const Table<int32_t>& assignments, const Table<float>& squares) {
  const Points points = open_points(table);
  Standardiser standardiser = open_standardiser(router.grid, points.width());
  const size_t fanout = assignments.shape(1);
  require_shapes(assignments.shape(0) == rows.size() && fanout > 0 &&
                 squares.shape(0) == rows.size() && squares.shape(1) == fanout);
  Aligned<float> scratch;
  for (size_t block = 0; block * kRoutedTogether < rows.size(); ++block) {
    const auto images =
        standardiser.images(points, block_of(view(rows), block, kRoutedTogether), scratch);
    int32_t* const lists = view(assignments)[block * kRoutedTogether];
    const std::span<float> best(view(squares)[block * kRoutedTogether], images.rows * fanout);
    std::ranges::fill(best, float(kInfinity));
    std::fill_n(lists, best.size(), kNone);
    const auto take = [&](size_t point, size_t first, std::span<float> scores, size_t,
                          float square) {
      const size_t begin = point * fanout, last = begin + fanout - 1;
      for (size_t taken = 0; taken < fanout; ++taken) {
        const float least = Tree::least_of(scores);
        if (!(least + square < best[last])) break;
        const size_t leaf = Tree::place_of(scores, least);
        size_t at = last;
        for (; at > begin && least + square < best[at - 1]; --at)
          best[at] = best[at - 1], lists[at] = lists[at - 1];
        best[at] = least + square, lists[at] = int32_t(first + leaf);
        scores[leaf] = float(kInfinity);
      }
    };
    router.tree->descend(images, tried, take);
    for (size_t at = 0; at < best.size(); at += fanout) lists[at] = larger(lists[at], 0);
  }
}

void leaf_distances(const Router& router, const AnyTable& table, const Table<float>& squares) {
  const Points points = open_points(table);
  Standardiser standardiser = open_standardiser(router.grid, points.width());
  require_shapes(squares.shape(0) == points.size() && squares.shape(1) == router.tree->lists());
  std::vector<int32_t> rows(points.size());
  std::iota(rows.begin(), rows.end(), 0);
  Aligned<float> scratch;
  router.score(standardiser.images(points, rows, scratch), SIZE_MAX, view(squares));
}

void nearest_product_cells(const Table<const float>& values, const BookArrays& arrays,
                           const Table<uint8_t>& cells) {
  const Codebook book = open_book(arrays, values.shape(1));
  require_shapes(cells.shape(0) == values.shape(0) && cells.shape(1) == book.subspaces());
  BlockEncoder encoder(book);
  for (size_t first = 0; first < values.shape(0); first += BlockEncoder::kRows) {
    const size_t count = smaller(BlockEncoder::kRows, values.shape(0) - first);
    for (size_t at = 0; at < count; ++at) encoder.set(at, view(values)[first + at]);
    for (size_t subspace = 0; subspace < book.subspaces(); ++subspace) {
      uint8_t nearest[BlockEncoder::kRows];
      encoder.nearest_cells(subspace, nearest);
      for (size_t at = 0; at < count; ++at) cells(first + at, subspace) = nearest[at];
    }
  }
}

// A point's code is the number of its list, and then a word for each run of subspaces.
void encode_residuals(const GridArrays& grid, const BookArrays& arrays,
                      const Table<const float>& anchors, const Row<const float>& spreads,
                      const AnyTable& table, const Row<const int32_t>& rows,
                      const Row<const int32_t>& assignments, const Table<uint32_t>& codes) {
  const Points points = open_points(table);
  Standardiser standardiser = open_standardiser(grid, points.width());
  const Codebook book = open_book(arrays, points.width());
  const size_t runs = book.subspaces() / Codebook::kRun;
  require_shapes(anchors.shape(0) == spreads.size() && anchors.shape(1) == arrays.first.size() &&
                 assignments.size() == rows.size() && codes.shape(0) == rows.size() &&
                 codes.shape(1) == 1 + runs);
  BlockEncoder encoder(book);
  Aligned<float> values(standardiser.stride());
  points.for_each(view(rows), [&](size_t place, int32_t row) {
    const int32_t list = assignments(place);
    const float* const anchor = view(anchors).at(list).data();
    const auto following = view(anchors).at(assignments(smaller(place + 2, rows.size() - 1)));
    prefetch(following.data(), following.size_bytes());
    const size_t own = place % BlockEncoder::kRows;
    standardiser.read(points, row, values.data());
    encoder.set_residual(own, values.data(), anchor, spreads(list));
    codes(place, 0) = uint32_t(list);
    if (own + 1 < BlockEncoder::kRows && place + 1 < rows.size()) return;
    for (size_t run = 0; run < runs; ++run) {
      uint32_t words[BlockEncoder::kRows];
      encoder.write_run(run, words);
      for (size_t at = 0; at <= own; ++at) codes(place - own + at, 1 + run) = words[at];
    }
  });
}

// Puts the codes of some rows in their lists' next `slots`, as the vertices from `first` on.
void file_codes(const Table<const uint32_t>& codes, const Row<const int32_t>& rows, size_t first,
                const Row<int64_t>& slots, const Row<int32_t>& members,
                const Table<uint32_t>& blocks) {
  require_shapes(blocks.shape(0) == members.size() && blocks.shape(1) + 1 == codes.shape(1));
  for (size_t place = 0; place < rows.size(); ++place) {
    const std::span<const uint32_t> code = view(codes).at(rows(place));
    require(code[0] < slots.size(), "a code names no list");
    const size_t slot = size_t(slots(code[0])++);
    require(slot < members.size(), "the lists overflow");
    members(slot) = int32_t(first + place);
    std::ranges::copy(code.subspan(1), view(blocks)[slot]);
  }
}

void interleave_codes(const Table<uint8_t>& blocks) {
  require_shapes(blocks.shape(1) % (Codebook::kBlockRows * sizeof(uint32_t)) == 0);
  std::vector<uint32_t> words;
  for (size_t block = 0; block < blocks.shape(0); ++block)
    interleave({view(blocks)[block], blocks.shape(1)}, words);
}

struct Index {
  Router router;
  std::tuple<Row<const float>, BookArrays, Row<const int32_t>, Table<const float>, Row<const float>,
             Table<const int32_t>, Table<const uint8_t>>
      arrays;
  ResidualLists lists;
};

Index open_lists(const Router& router, Row<const float> choice_spreads, BookArrays book_arrays,
                 float power, Row<const int32_t> sizes, Table<const float> anchors,
                 Row<const float> spreads, Table<const int32_t> members,
                 Table<const uint8_t> codes) {
  const Codebook book = open_book(book_arrays, router.branches.shape(1));
  std::vector<size_t> first_blocks{0};
  for (const int32_t size : view(sizes))
    first_blocks.push_back(first_blocks.back() + blocks_for(size));
  const size_t count = router.tree->lists();
  require_shapes(
      choice_spreads.size() == count && sizes.size() == count && spreads.size() == count &&
      anchors.shape(0) == count && anchors.shape(1) == book_arrays.first.size() &&
      members.shape(0) == first_blocks.back() && members.shape(1) == Codebook::kBlockRows &&
      codes.shape(0) == members.shape(0) && codes.shape(1) == book.block_bytes());
  require(0 < power && power <= 8, "the tables' power is out of range");
  return {router,
          {choice_spreads, book_arrays, sizes, anchors, spreads, members, codes},
          {book, power, view(sizes), view(anchors), view(spreads), members.data(), codes.data(),
           first_blocks}};
}

std::vector<int32_t> allowed_sizes(const ResidualLists& lists, std::span<const uint64_t> allowed) {
  std::vector<int32_t> sizes(lists.sizes.begin(), lists.sizes.end());
  for (size_t list = 0; list < sizes.size() && !allowed.empty(); ++list) {
    sizes[list] = 0;
    for (size_t block = lists.first_blocks[list]; block < lists.first_blocks[list + 1]; ++block) {
      sizes[list] += std::popcount(allowed[block]);
    }
  }
  return sizes;
}

void rank_lists(const Index& index, const AnyTable& table, double wanted,
                const Row<const uint64_t>& allowed, const Table<int32_t>& ranked,
                const Table<int64_t>& counts) {
  const Points queries = open_points(table);
  const ResidualLists& lists = index.lists;
  require_shapes(wanted > 0 && ranked.shape(0) == queries.size() && ranked.shape(1) > 0 &&
                 counts.shape(0) == queries.size() && counts.shape(1) == 3 &&
                 (allowed.size() == 0 || allowed.size() == lists.first_blocks.back()));
  Standardiser standardiser = open_standardiser(index.router.grid, queries.width());
  ResidualScanner scanner(lists, queries.size(), ranked.shape(1), view(allowed));
  ListChoice choose(view(std::get<0>(index.arrays)), kChoiceHalvings);
  const std::vector<int32_t> eligible = allowed_sizes(lists, view(allowed));
  // A query's lists lie in few branches, so those of the others need no distance.
  const size_t tried = size_t(smaller(2.5 + 2.3 * std::sqrt(wanted), 1e9)),
               stride = standardiser.stride();
  const size_t together = smaller(queries.size(), kQueriesTogether),
               width = padded<float>(lists.sizes.size());
  Aligned<float> values(together * stride), images(values.size()), squares(together * width);
  for (size_t first = 0; first < queries.size(); first += together) {
    const size_t count = smaller(together, queries.size() - first);
    for (size_t at = 0; at < count; ++at)
      standardiser.read(queries, int32_t(first + at), &values[at * stride]);
    images = values;
    for (size_t at = 0; at < count; ++at) standardiser.embed(&images[at * stride]);
    index.router.score({images.data(), count, stride},
                       wanted < double(lists.sizes.size()) ? tried : SIZE_MAX,
                       {squares.data(), count, width});
    for (size_t at = 0; at < count; ++at) {
      const std::span<const int32_t> chosen = choose({&squares[at * width], width}, wanted);
      scanner.add(&values[at * stride], chosen);
      int64_t* const own = view(counts)[first + at];
      own[0] = std::ssize(chosen), own[1] = own[2] = 0;
      for (const int32_t list : chosen) own[1] += lists.sizes[list], own[2] += eligible[list];
    }
  }
  scanner.scan(view(ranked));
}

}  // namespace
}  // namespace nnsembed::ivf

void nnsembed::bind_ivf(nb::module_& module) {
  nb::class_<ivf::Router>(module, "Router");
  nb::class_<ivf::Index>(module, "Lists");
  define(module, "embed_rows", ivf::embed_rows, WithoutGil());
  define(module, "sum_by_list", ivf::sum_by_list, WithoutGil());
  define(module, "router", ivf::router);
  define(module, "assign", ivf::assign, WithoutGil());
  define(module, "leaf_distances", ivf::leaf_distances, WithoutGil());
  define(module, "nearest_product_cells", ivf::nearest_product_cells, WithoutGil());
  define(module, "encode_residuals", ivf::encode_residuals, WithoutGil());
  define(module, "file_codes", ivf::file_codes, WithoutGil());
  define(module, "interleave_codes", ivf::interleave_codes, WithoutGil());
  define(module, "lists", ivf::open_lists);
  define(module, "rank_lists", ivf::rank_lists, WithoutGil());
}
