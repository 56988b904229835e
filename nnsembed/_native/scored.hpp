// A score and a vertex in one word, which sorts by both when read as a double.
#pragma once

#include <bit>
#include <cstdint>

namespace nnsembed {

struct Scored {
  // An infinite score, and kNone.
  static constexpr double kBlank = std::bit_cast<double>(uint64_t{0x7f800000ffffffff});

  double word;

  static Scored of(float score, int32_t vertex) {
    const uint64_t bits = uint64_t{std::bit_cast<uint32_t>(score)} << 32 | uint32_t(vertex);
    return {std::bit_cast<double>(bits)};
  }

  float score() const {
    return std::bit_cast<float>(uint32_t(std::bit_cast<uint64_t>(word) >> 32));
  }
  int32_t vertex() const { return int32_t(std::bit_cast<uint64_t>(word)); }
};

}  // namespace nnsembed
