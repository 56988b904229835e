// The stored points, in whichever dtype they came.
#pragma once

#include <bit>
#include <memory>

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

struct Half {
  uint16_t bits;

  operator float() const {
    const uint32_t moved = uint32_t(bits & 0x8000) << 16 | uint32_t(bits & 0x7fff) << 13;
    return std::bit_cast<float>(moved) * 0x1p112f;
  }
};

enum class Dtype { kUint8, kInt8, kFloat16, kFloat32, kFloat64 };

class Points {
 public:
  Points(Matrix<const char> bytes, size_t width, Dtype dtype)
      : bytes_(bytes), size_(bytes.rows), width_(width), dtype_(dtype) {}

  // These points and then the `others`, which stay where they lie.
  Points followed_by(const Points& others) const {
    require(others.width_ == width_ && others.dtype_ == dtype_ && !others.later_,
            "the segments' points differ in kind");
    auto parts = later_ ? *later_ : std::vector<Part>();
    parts.push_back({size_, others.bytes_});
    Points joined = *this;
    joined.later_ = std::make_shared<const std::vector<Part>>(std::move(parts));
    joined.size_ += others.size_;
    return joined;
  }

  size_t size() const { return size_; }
  size_t row_bytes() const { return bytes_.columns; }
  size_t width() const { return width_; }
  Dtype dtype() const { return dtype_; }

  template <class T>
  const T* as(int32_t row) const {
    return reinterpret_cast<const T*>(size_t(row) < bytes_.rows ? bytes_[row] : later(row));
  }

  // Calls visit(place, row) for each of `rows`, with the next few already on their way from memory.
  template <class Visit>
  void for_each(std::span<const int32_t> rows, Visit visit) const {
    const size_t bytes = smaller(bytes_.columns, 32 * kLineBytes);
    const size_t lead =
        bytes > 16 * kLineBytes ? 3 : larger(size_t{4}, 24 / (bytes / kLineBytes + 1));
    for (size_t at = 0; at < rows.size() + lead; ++at) {
      if (at < rows.size()) {
        const char* const start = as<char>(rows[at]);
        prefetch(start, bytes);
        __builtin_prefetch(start + bytes - 1);
      }
      if (at >= lead) visit(at - lead, rows[at - lead]);
    }
  }

  template <class T>
  [[gnu::noinline]] void read(int32_t row, T* __restrict values) const {
    with_row(row, [=, width = width_](const auto* __restrict point) {
      for (size_t at = 0; at < width; ++at) values[at] = T(point[at]);
    });
  }

  // Some rows in float64, which `values` then holds.
  [[gnu::noinline]] Matrix<const double> widen(std::span<const int32_t> rows,
                                               Aligned<double>& values) const {
    values.resize(rows.size() * width_);
    for (size_t at = 0; const int32_t row : rows) read(row, &values[at++ * width_]);
    return {values.data(), rows.size(), width_};
  }

  // At most `most` rows from `first` on.
  [[gnu::noinline]] Matrix<const double> widen(size_t first, size_t most,
                                               Aligned<double>& values) const {
    const size_t rows = smaller(most, size() - first);
    values.resize(rows * width_);
    for (size_t row = 0; row < rows; ++row) read(int32_t(first + row), &values[row * width_]);
    return {values.data(), rows, width_};
  }

  // difference = point - query, in float64.
  [[gnu::noinline]] void subtract(int32_t row, const double* __restrict query,
                                  double* __restrict difference) const {
    with_row(row, [=, width = width_](const auto* __restrict point) {
      for (size_t at = 0; at < width; ++at) difference[at] = double(point[at]) - query[at];
    });
  }

 private:
  struct Part {
    size_t first;
    Matrix<const char> bytes;
  };

  // The bisection has no branch, since candidates come in no order.
  [[gnu::noinline]] const char* later(int32_t row) const {
    require(size_t(row) < size_, "an id is out of bounds");
    const Part* part = later_->data();
    for (size_t count = later_->size(); count > 1; count -= count / 2) {
      part += size_t(part[count / 2].first <= size_t(row)) * (count / 2);
    }
    return part->bytes[size_t(row) - part->first];
  }

  template <class Use>
  void with_row(int32_t row, Use use) const {
    if (dtype_ == Dtype::kFloat32) return use(as<float>(row));
    if (dtype_ == Dtype::kFloat64) return use(as<double>(row));
    if (dtype_ == Dtype::kUint8) return use(as<uint8_t>(row));
    if (dtype_ == Dtype::kInt8) return use(as<int8_t>(row));
    use(as<Half>(row));
  }

  Matrix<const char> bytes_;
  std::shared_ptr<const std::vector<Part>> later_;
  size_t size_, width_;
  Dtype dtype_;
};

// Queries in the points' own narrow type, for those that it holds exactly.
template <class T>
class NarrowQueries {
 public:
  NarrowQueries() = default;

  [[gnu::noinline]] explicit NarrowQueries(Matrix<const double> queries)
      : stride_(padded<T>(queries.columns)), values_(queries.rows * stride_), fits_(queries.rows) {
    constexpr double low = std::numeric_limits<T>::lowest(), high = std::numeric_limits<T>::max();
    for (size_t query = 0; query < queries.rows; ++query) {
      const double* __restrict const wide = queries[query];
      T* __restrict const narrow = &values_[query * stride_];
      size_t misfits = 0, at = 0;
      // GCC does not vectorise the clipping by itself.
      for (; at + kLanes<float> <= queries.columns; at += kLanes<float>) {
        const auto clipped = [&](size_t from) {
          return smaller(larger(load(wide + from), splat(low)), splat(high));
        };
        const f32v some = to_floats(clipped(at), clipped(at + kLanes<double>));
        if constexpr (std::is_integral_v<T>) {
          const auto whole = convert<Vector<T, kLanes<float> * sizeof(T)>>(convert<i32v>(some));
          std::memcpy(narrow + at, &whole, sizeof whole);
        } else {
          store(narrow + at, some);
        }
      }
      for (; at < queries.columns; ++at) narrow[at] = T(smaller(larger(wide[at], low), high));
      for (size_t at = 0; at < queries.columns; ++at) misfits += narrow[at] != wide[at];
      fits_[query] = misfits == 0;
    }
  }

  // Null if the query does not fit.
  const T* operator[](size_t query) const {
    return query < fits_.size() && fits_[query] ? &values_[query * stride_] : nullptr;
  }

 private:
  size_t stride_ = 0;
  Aligned<T> values_;
  std::vector<bool> fits_;
};

}  // namespace nnsembed
