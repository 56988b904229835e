// Views of arrays that Python owns. An id or offset may come from a file, so each one is checked.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <span>
#include <stdexcept>
#include <vector>

namespace nnsembed {

constexpr int32_t kNone = -1;  // Pads a list of ids.
constexpr double kInfinity = std::numeric_limits<double>::infinity();

struct Malformed : std::runtime_error {
  using std::runtime_error::runtime_error;
};

[[noreturn, gnu::cold, gnu::noinline]] inline void refuse(const char* complaint) {
  throw Malformed(complaint);
}

inline void require(bool condition, const char* complaint) {
  if (!condition) refuse(complaint);
}

template <class T>
std::span<T> checked_slice(std::span<T> whole, int64_t begin, int64_t end) {
  require(0 <= begin && begin <= end && size_t(end) <= whole.size(), "a range is out of bounds");
  return whole.subspan(begin, end - begin);
}

// The last block may be short.
template <class T>
std::span<T> block_of(std::span<T> whole, size_t block, size_t size) {
  return whole.subspan(block * size, std::min(size, whole.size() - block * size));
}

template <class T>
struct Matrix {
  T* data;
  size_t rows, columns;

  T* operator[](size_t row) const { return data + row * columns; }
  operator Matrix<const T>() const { return {data, rows, columns}; }

  std::span<T> at(int64_t row) const {
    require(size_t(row) < rows, "an id is out of bounds");
    return {(*this)[row], columns};
  }
};

// Lists of ids laid end to end: list i is items[starts[i]:starts[i + 1]].
struct Lists {
  std::span<const int64_t> starts;
  std::span<const int32_t> items;

  size_t size() const { return starts.size() - 1; }

  std::span<const int32_t> at(int64_t list) const {
    require(size_t(list) < size(), "an id is out of bounds");
    return checked_slice(items, starts[list], starts[list + 1]);
  }
};

}  // namespace nnsembed
