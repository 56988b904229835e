// Labels, whose text is laid end to end.
#include "arrays.hpp"

namespace nnsembed {
namespace {

// FNV-1a of each label, which lets a search for a few labels decode only those.
void digest_labels(const Row<const int64_t>& starts, const Row<const uint8_t>& text,
                   const Row<uint32_t>& digests) {
  require_shapes(starts.size() == digests.size() + 1);
  for (size_t label = 0; label < digests.size(); ++label) {
    uint32_t digest = 0x811c9dc5;
    for (const uint8_t byte : checked_slice(view(text), starts(label), starts(label + 1)))
      digest = (digest ^ byte) * 0x01000193;
    digests(label) = digest;
  }
}

nb::tuple gather_labels(const Row<const int64_t>& starts, const Row<const uint8_t>& text,
                        const Row<const int64_t>& rows) {
  constexpr size_t kAhead = 16;
  std::vector<int64_t> ends(rows.size() + 1), sources(rows.size());
  std::vector<uint8_t> gathered;
  without_gil([&] {
    for (size_t at = 0; at < rows.size(); ++at) {
      require(rows(at) >= 0 && size_t(rows(at)) + 1 < starts.size(), "an id is out of bounds");
      sources[at] = starts(rows(at));
      ends[at + 1] = ends[at] + checked_slice(view(text), sources[at], starts(rows(at) + 1)).size();
    }
    gathered.resize(ends.back());
    for (size_t at = 0; at < rows.size(); ++at) {
      __builtin_prefetch(text.data() + sources[smaller(at + kAhead, rows.size() - 1)]);
      std::copy_n(text.data() + sources[at], ends[at + 1] - ends[at], gathered.data() + ends[at]);
    }
  });
  return nb::make_tuple(to_numpy<int64_t>(std::move(ends)), to_numpy<uint8_t>(std::move(gathered)));
}

}  // namespace

void bind_labels(nb::module_& module) {
  define(module, "digest_labels", digest_labels, WithoutGil());
  define(module, "gather_labels", gather_labels);
}

}  // namespace nnsembed
