// Filling and scanning an inverted file.
#include "graph/open.hpp"

namespace nnsembed {
namespace {

using Nibbles = Table<const uint16_t>;

Matrix<const uint8_t> open_nibbles(const Nibbles& table, size_t bytes) {
  require_shapes(bytes > 0 && bytes % kLineBytes == 0 && bytes <= 1 << 13 &&
                 bytes == 2 * table.shape(1));
  return {reinterpret_cast<const uint8_t*>(table.data()), table.shape(0), bytes};
}

// The subspaces' columns, and the centres of their cells.
using CodebookArrays = std::pair<Table<const int32_t>, Array<const float, 3>>;

Codebook open_codebook(const CodebookArrays& arrays, size_t code_bytes) {
  const auto& [columns, centres] = arrays;
  require_shapes(centres.shape(0) == columns.shape(0) && centres.shape(1) == columns.shape(1) &&
                 centres.shape(2) == Codebook::kCells && columns.shape(0) % Codebook::kRun == 0 &&
                 columns.size() > 0 && columns.shape(0) <= 1024);
  for (const int32_t column : std::span(columns.data(), columns.size())) {
    require(size_t(column) < 2 * code_bytes, "a column is out of bounds");
  }
  for (const float value : std::span(centres.data(), centres.size())) {
    require(0 <= value && value <= 15, "a cell lies outside the codes' range");
  }
  return {view(columns), centres.data()};
}

// The centres, spreads, sizes, codebook, members and cells.
using FileArrays = std::tuple<Nibbles, Row<const float>, Row<const int32_t>, CodebookArrays,
                              Table<const int32_t>, Table<const uint8_t>>;

OpenInvertedFile inverted_file(const FileArrays& arrays, double power) {
  require(0 < power && power <= 8, "its tables have no power");
  constexpr size_t rows = Codebook::kBlockRows;
  const auto& [centres, spreads, sizes, codebook, members, cells] = arrays;
  const Matrix<const uint8_t> codes = open_nibbles(centres, 2 * centres.shape(1));
  const Codebook book = open_codebook(codebook, codes.columns);
  std::vector<size_t> first_blocks{0};
  for (const int32_t size : view(sizes)) {
    first_blocks.push_back(first_blocks.back() + (uint32_t(size) + rows - 1) / rows);
  }
  require_shapes(sizes.size() > 0 && sizes.size() == codes.rows && spreads.size() == codes.rows &&
                 members.shape(0) == first_blocks.back() && members.shape(1) == rows &&
                 cells.shape(0) == members.shape(0) && cells.shape(1) == book.block_bytes() &&
                 members.size() < INT32_MAX);
  return {{Centres(codes), view(spreads), view(sizes), first_blocks, book, members.data(),
           cells.data(), float(power)},
          std::make_shared<FileArrays>(arrays)};
}

void centre_distances(const Nibbles& centre_codes, const Nibbles& table,
                      const Table<float>& squares) {
  const Matrix<const uint8_t> codes = open_nibbles(table, 2 * centre_codes.shape(1));
  const Centres centres(open_nibbles(centre_codes, codes.columns));
  require_shapes(squares.shape(1) == centres.size());
  Aligned<uint8_t> values(2 * codes.columns);
  Aligned<float> own(centres.padded_size());
  for (size_t row = 0; row < codes.rows; ++row) {
    unpack(codes.at(row), values.data());
    centres.measure(values, own.data());
    std::copy_n(own.begin(), centres.size(), view(squares).at(row).begin());
  }
}

void nearest_cells(const Nibbles& table, const CodebookArrays& arrays,
                   const Table<uint8_t>& cells) {
  const Matrix<const uint8_t> codes = open_nibbles(table, 2 * table.shape(1));
  const Codebook book = open_codebook(arrays, codes.columns);
  require_shapes(cells.shape(1) == book.subspaces());
  CellDistances distances(book, codes.columns);
  for (size_t row = 0; row < codes.rows; ++row) {
    distances.measure(codes[row]);
    for (size_t at = 0; uint8_t& cell : view(cells).at(row)) cell = distances.nearest_cell(at++);
  }
}

void choose_lists(const OpenInvertedFile& file, const Nibbles& table,
                  const Row<const uint8_t>& levels, double lists, const Table<bool>& chosen) {
  const Matrix<const uint8_t> codes = open_nibbles(table, file.centres.code_bytes());
  require_shapes(levels.size() == codes.rows && chosen.shape(1) == file.lists());
  ListChooser choose(file);
  for (size_t row = 0; row < codes.rows; ++row) {
    const std::span<bool> flags = view(chosen).at(row);
    for (const int32_t list : choose(codes[row], lists_at(lists, levels(row)))) flags[list] = true;
  }
}

void scan_lists(const OpenInvertedFile& file, const Nibbles& table,
                const Row<const uint8_t>& levels, double lists, const Row<const uint64_t>& allowed,
                const Table<int32_t>& entry_points) {
  const Matrix<const uint8_t> codes = open_nibbles(table, file.centres.code_bytes());
  require_shapes(levels.size() == codes.rows && entry_points.shape(1) > 0 &&
                 (!allowed.size() || allowed.size() == file.first_blocks.back()));
  ListScanner scanner(file, codes.rows, entry_points.shape(1), view(allowed));
  for (size_t row = 0; row < codes.rows; ++row) {
    scanner.add(codes[row], lists_at(lists, levels(row)));
  }
  scanner.scan(view(entry_points));
}

}  // namespace

void bind_inverted_file(nb::module_& module) {
  module.attr("NOVEL_LISTS") = kNovelLists;
  nb::class_<OpenInvertedFile>(module, "InvertedFile");
  define(module, "inverted_file", inverted_file);
  define(module, "centre_distances", centre_distances, WithoutGil());
  define(module, "nearest_cells", nearest_cells, WithoutGil());
  define(module, "choose_lists", choose_lists, WithoutGil());
  define(module, "scan_lists", scan_lists, WithoutGil());
}

}  // namespace nnsembed
