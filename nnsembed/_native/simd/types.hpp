// Vectors as wide as the instruction set being compiled for.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

namespace nnsembed {

constexpr size_t kVectorBytes = NNSEMBED_VECTOR_BYTES;
constexpr size_t kLineBytes = 64;  // A cache line, and the widest vector.

template <class T, size_t Bytes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};
template <class T, size_t Bytes = kVectorBytes>
using Vector = typename VectorOf<T, Bytes>::type;
template <class T>
constexpr size_t kLanes = kVectorBytes / sizeof(T);

using u8v = Vector<uint8_t>;
using i8v = Vector<int8_t>;
using u16v = Vector<uint16_t>;
using i32v = Vector<int32_t>;
using u32v = Vector<uint32_t>;
using u64v = Vector<uint64_t>;
using f32v = Vector<float>;
using f64v = Vector<double>;
using f32x4 = Vector<float, 16>;

template <class T>
inline Vector<T> load(const T* from) {
  Vector<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class T>
inline void store(T* to, Vector<T> vector) {
  std::memcpy(to, &vector, sizeof vector);
}

template <class T>
inline Vector<T> splat(T value) {
  return value - Vector<T>{};
}

inline i32v lane_numbers() {
  i32v numbers;
  for (size_t lane = 0; lane < kLanes<int32_t>; ++lane) numbers[lane] = int32_t(lane);
  return numbers;
}

template <class To, class From>
inline To convert(From vector) {
  return __builtin_convertvector(vector, To);
}

}  // namespace nnsembed
