// Householder's reduction of small Hermitian matrices to tridiagonal form, one in each SIMD lane.
#pragma once

#include "spaces/dense.hpp"

namespace nnsembed {

// I - scale * u u* takes a vector x to -shift * e, where u = x + shift * e and e is an axis.
template <class Packed>
struct Reflection {
  using Reals = decltype(real_part(Packed{}));
  using Real = std::remove_cvref_t<decltype(Reals{}[0])>;

  // A shorter x is rounding, and counts as zero. That ends the work on a matrix of low rank early.
  static constexpr Real kLeastSquare = std::is_same_v<Real, float> ? 1e-13 : 1e-31;

  Reals square;
  Packed shift;
  Reals scale;

  // From the squared length of x, and its entry along e.
  Reflection(Reals squares, Packed pivot)
      : square(squares > kLeastSquare ? squares : Reals{}),
        shift(phase_of(pivot) * square_root(square)) {
    const Reals inverse = 1 / larger(square + inner(shift, pivot), splat(kLeastSquare));
    scale = square > 0 ? inverse : Reals{};
  }

  bool is_needed() const { return any(u64v(square > 0)); }
};

// No lane's result depends on its neighbours. Norms must be of order 1.
template <class Number>
class LaneHouseholder {
  using Packed = Lanes<Number>;
  using Reals = Vector<RealOf<Number>>;

 public:
  [[gnu::noinline]] explicit LaneHouseholder(size_t side)
      : side_(side), upper_(triangle(side)), image_(side), above_(side), scales_(side) {}

  // Takes factor * (matrix + matrix*).
  [[gnu::noinline]] void set(size_t lane, const Dense<Number>& matrix, double factor) {
    Packed* entry = upper_.data();
    for (size_t i = 0, side = side_; i < side; ++i) {
      for (size_t j = 0; j <= i; ++j) {
        set_lane(*entry++, lane, matrix.twice_hermitian_part(j, i) * factor);
      }
    }
  }

  // The same in all lanes, from the entries row by row.
  void set_all(const Packed* entries) {
    Packed* entry = upper_.data();
    for (size_t i = 0, side = side_; i < side; ++i) {
      for (size_t j = 0; j <= i; ++j) {
        *entry++ = entries[j * side + i] + conjugate(entries[i * side + j]);
      }
    }
  }

  // Reduces the first `count` lanes. The others get copies, so they need no extra iterations later.
  void reduce(size_t count) {
    for (size_t lane = count; lane < kLanes<double>; ++lane) {
      for (Packed& entry : upper_) set_lane(entry, lane, in_lane(entry, 0));
    }
    reduce_all();
  }

  [[gnu::noinline]] void reduce_all() {
    for (size_t size = side_ - 1; size > 1; --size) {
      Packed* const normal = column(size);
      const Reflection<Packed> reflection(real_part(dot(normal, normal, size)), normal[size - 1]);
      normal[size - 1] = normal[size - 1] + reflection.shift;
      above_[size] = -reflection.shift;
      scales_[size] = reflection.scale;
      if (reflection.is_needed()) reflect(normal, reflection.scale, size);
    }
    if (side_ > 1) above_[1] = column(1)[0];
  }

  // Entries (i, i) and (i - 1, i) of the result.
  Reals diagonal(size_t i) const { return real_part(upper_[triangle(i) + i]); }
  Packed above(size_t i) const { return above_[i]; }

  // The squared size of entry (i, i + 1).
  Reals link(size_t i) const { return i + 1 < side_ ? inner(above(i + 1), above(i + 1)) : Reals{}; }

  // Turns an eigenvector of the result into one of the given matrix.
  void undo(Packed* __restrict vector) const {
    for (size_t size = 2; size < side_; ++size) {
      const Packed* const normal = &upper_[triangle(size)];
      const Packed along = -dot(normal, vector, size) * scales_[size];
      for (size_t at = 0; at < size; ++at) vector[at] = plus_product(vector[at], normal[at], along);
    }
  }

 private:
  static size_t triangle(size_t side) { return side * (side + 1) / 2; }
  Packed* column(size_t i) { return &upper_[triangle(i)]; }

  // A = H A H on the leading `size` rows, with H = I - scale * normal * normal*. Two columns at a
  // time share their loads.
  void reflect(const Packed* __restrict normal, Reals scale, size_t size) {
    Packed* __restrict const image = image_.data();
    Packed* __restrict const upper = upper_.data();
    const size_t odd = size % 2;
    if (odd) image[0] = normal[0] * real_part(upper[0]);
    for (size_t i = odd; i < size; i += 2) {
      const Packed *const a = upper + triangle(i), *const b = a + i + 1;
      const Packed at_a = normal[i], at_b = normal[i + 1];
      Packed sum_a = plus_product(at_a * real_part(a[i]), b[i], at_b);
      Packed sum_b = plus_product(at_b * real_part(b[i + 1]), conjugate(b[i]), at_a);
      for (size_t j = 0; j < i; ++j) {
        sum_a = plus_product(sum_a, conjugate(a[j]), normal[j]);
        sum_b = plus_product(sum_b, conjugate(b[j]), normal[j]);
        image[j] = plus_product(plus_product(image[j], a[j], at_a), b[j], at_b);
      }
      image[i] = sum_a;
      image[i + 1] = sum_b;
    }
    const Reals along = real_part(dot(normal, image, size)) * (scale / 2);
    for (size_t i = 0; i < size; ++i) image[i] = (normal[i] * along - image[i]) * scale;
    const auto updated = [=](Packed entry, size_t j, Packed normal_i, Packed image_i) {
      entry = plus_product(entry, normal[j], conjugate(image_i));
      return plus_product(entry, image[j], conjugate(normal_i));
    };
    if (odd) upper[0] = updated(upper[0], 0, normal[0], image[0]);
    for (size_t i = odd; i < size; i += 2) {
      Packed *const a = upper + triangle(i), *const b = a + i + 1;
      const Packed normal_a = normal[i], normal_b = normal[i + 1];
      const Packed image_a = image[i], image_b = image[i + 1];
      for (size_t j = 0; j <= i; ++j) {
        const Packed new_a = updated(a[j], j, normal_a, image_a);
        const Packed new_b = updated(b[j], j, normal_b, image_b);
        a[j] = new_a;
        b[j] = new_b;
      }
      b[i + 1] = updated(b[i + 1], i + 1, normal_b, image_b);
    }
  }

  size_t side_;
  std::vector<Packed> upper_, image_, above_;  // The upper triangle lies column by column.
  std::vector<Reals> scales_;
};

}  // namespace nnsembed
