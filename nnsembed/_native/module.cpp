// The extension module. portable.pyi documents what it exports.
#include "arrays.hpp"

namespace nnsembed {
namespace {

bool is_aligned(const AnyArray& array) {
  return reinterpret_cast<uintptr_t>(array.data()) % array.itemsize() == 0;
}

// An input in any other layout is copied by NumPy, and `array` then keeps the copy alive.
bool take_input(nb::handle given, AnyArray& array) {
  if (nb::try_cast(given, array, false) && array.is_valid() && is_aligned(array)) return true;
  if (!nb::hasattr(given, "strides")) return false;
  try {
    const nb::object copy = nb::module_::import_("nnsembed.arrays").attr("c_ordered")(given);
    return nb::try_cast(copy, array, false);
  } catch (const nb::python_error&) {
    return false;
  }
}

// An output is never copied, because the results would be lost with the copy.
bool take_output(nb::handle given, AnyArray& array) {
  nb::ndarray<nb::c_contig, nb::device::cpu> writable;
  if (!nb::try_cast(given, writable, false) || !writable.is_valid()) return false;
  array = AnyArray(writable);
  return is_aligned(array);
}

}  // namespace

[[gnu::noinline]] bool take_array(nb::handle given, size_t rank, nb::dlpack::dtype dtype,
                                  bool is_written, AnyArray& array) noexcept {
  return (is_written ? take_output(given, array) : take_input(given, array)) &&
         (rank == kAnyRank || array.ndim() == rank) && (dtype.bits == 0 || array.dtype() == dtype);
}

}  // namespace nnsembed

namespace {

nanobind::list instruction_sets() {
  nanobind::list names;
#ifdef __SSSE3__
  if (!__builtin_cpu_supports("ssse3")) return names;
#endif
  names.append("portable");
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) names.append("avx2");
  if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    names.append("avx512");
  }
#endif
  return names;
}

void translate(const std::exception_ptr& thrown, void*) {
  try {
    std::rethrow_exception(thrown);
  } catch (const nnsembed::Malformed& error) {
    const auto kind = nanobind::module_::import_("nnsembed.errors").attr("DataError");
    PyErr_Format(kind.ptr(), "the index is malformed (%s): build it again", error.what());
  }
}

}  // namespace

#define NNSEMBED_DEFINE(name, variable) NB_MODULE(name, variable)  // Expands the name first.

NNSEMBED_DEFINE(NNSEMBED_MODULE, module) {
  // The commands skip the last garbage collection, so objects in a cycle outlive the module.
  nanobind::set_leak_warnings(false);
  nanobind::register_exception_translator(translate);
  module.attr("HAS_SHUFFLE") = nnsembed::kHasShuffle;
  module.attr("FLOAT_LANES") = nnsembed::kLanes<float>;
  module.def("instruction_sets", instruction_sets);
  nnsembed::bind_labels(module);
  nnsembed::bind_spaces(module);
  nnsembed::bind_matrices(module);
  nnsembed::bind_embeddings(module);
  nnsembed::bind_scan(module);
  nnsembed::bind_boxes(module);
  nnsembed::bind_postings(module);
  nnsembed::bind_forest(module);
  nnsembed::bind_ivf(module);
  nnsembed::bind_join(module);
  nnsembed::bind_graph(module);
  nnsembed::bind_inverted_file(module);
  nnsembed::bind_graph_search(module);
}
