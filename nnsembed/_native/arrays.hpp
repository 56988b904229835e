// NumPy arrays as the views that the kernels take.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>

#include "simd.hpp"
#include "views.hpp"

namespace nnsembed {

namespace nb = nanobind;

using AnyArray = nb::ndarray<nb::ro, nb::c_contig, nb::device::cpu>;

constexpr size_t kAnyRank = SIZE_MAX;

// Of any dtype if T is void. Spelling each kind as an nb::ndarray of its own is slow to compile.
template <class T, size_t Rank>
struct Array : AnyArray {
  T* data() const { return static_cast<T*>(const_cast<void*>(AnyArray::data())); }
  auto& operator()(size_t at) const { return data()[at]; }
  auto& operator()(size_t row, size_t column) const { return data()[row * shape(1) + column]; }

  size_t size() const {
    if constexpr (Rank == kAnyRank) return AnyArray::size();
    size_t count = 1;
    for (size_t axis = 0; axis < Rank; ++axis) count *= shape(axis);
    return count;
  }
};

template <class T>
using Row = Array<T, 1>;
template <class T>
using Table = Array<T, 2>;
using AnyTable = Table<const void>;
using AnyInput = Array<const void, kAnyRank>;
using ListArrays = std::pair<Row<const int64_t>, Row<const int32_t>>;
using WithoutGil = nb::call_guard<nb::gil_scoped_release>;

inline void require_shapes(bool agree) { require(agree, "the shapes of its arrays disagree"); }

template <class T>
std::span<T> view(const Row<T>& array) {
  return {array.data(), array.shape(0)};
}

template <class T>
Matrix<T> view(const Table<T>& array) {
  return {array.data(), array.shape(0), array.shape(1)};
}

inline Lists view(const ListArrays& arrays) {
  require_shapes(arrays.first.size() > 0);
  return {view(arrays.first), view(arrays.second)};
}

// A table of int32 or float32 fields as a list of records.
template <class Record, class Field>
std::span<const Record> records(const Table<const Field>& table) {
  require_shapes(table.shape(1) * sizeof(Field) == sizeof(Record));
  return {reinterpret_cast<const Record*>(table.data()), table.shape(0)};
}

template <class Code>
Matrix<Code> code_view(const Table<Code>& codes) {
  require_shapes(codes.shape(1) > 0 && codes.shape(1) == padded<Code>(codes.shape(1)));
  return view(codes);
}

// Hands a vector to Python as an array of `Field`. Needs the GIL.
template <class Field, class Record>
auto to_numpy(std::vector<Record>&& values, std::initializer_list<size_t> shape) {
  auto* kept = new std::vector<Record>(std::move(values));
  const nb::capsule owner(kept,
                          [](void* p) noexcept { delete static_cast<std::vector<Record>*>(p); });
  return nb::ndarray<nb::numpy, Field>(kept->data(), shape, owner);
}

// A flat one.
template <class Field, class Record>
auto to_numpy(std::vector<Record>&& values) {
  return to_numpy<Field>(std::move(values), {values.size() * sizeof(Record) / sizeof(Field)});
}

template <class Work>
auto without_gil(Work work) {
  const nb::gil_scoped_release released;
  return work();
}

// No argument is converted to another type, as that could lose digits unnoticed.
template <class Result, class... Arguments, class... Extras>
void define(nb::module_& module, const char* name, Result (*function)(Arguments...),
            Extras... extras) {
  module.def(name, function, (void(sizeof(Arguments)), nb::arg().noconvert())..., extras...);
}

void bind_labels(nb::module_& module);
void bind_spaces(nb::module_& module);
void bind_matrices(nb::module_& module);
void bind_embeddings(nb::module_& module);
void bind_scan(nb::module_& module);
void bind_boxes(nb::module_& module);
void bind_postings(nb::module_& module);
void bind_forest(nb::module_& module);
void bind_ivf(nb::module_& module);
void bind_join(nb::module_& module);
void bind_graph(nb::module_& module);
void bind_inverted_file(nb::module_& module);
void bind_graph_search(nb::module_& module);

// Every array reaches a kernel through here, and arrives C-ordered, aligned and in native byte
// order. An empty `dtype` stands for any.
bool take_array(nb::handle given, size_t rank, nb::dlpack::dtype dtype, bool is_written,
                AnyArray& array) noexcept;

}  // namespace nnsembed

template <class T, size_t Rank>
struct nanobind::detail::type_caster<nnsembed::Array<T, Rank>> {
  using Array = nnsembed::Array<T, Rank>;
  NB_TYPE_CASTER(Array, const_name("ndarray"))

  bool from_python(handle given, uint32_t, cleanup_list*) noexcept {
    dlpack::dtype wanted;
    if constexpr (!std::is_void_v<T>) wanted = dtype<T>();
    return nnsembed::take_array(given, Rank, wanted, !std::is_const_v<T>, value);
  }
};
