#pragma once

#include <array>
#include <cstdint>
#include <new>
#include <type_traits>
#include <vector>

namespace mfrl {

using Index = std::int64_t;

// A vector on a cache line's boundary: a SIMD load or store across one costs double.
template <class T>
struct LineAllocator {
  using value_type = T;
  static constexpr std::align_val_t kLine{64};

  T* allocate(std::size_t count) { return static_cast<T*>(operator new(count * sizeof(T), kLine)); }
  void deallocate(T* data, std::size_t) { operator delete(data, kLine); }
  bool operator==(const LineAllocator&) const = default;
};
template <class T>
using Aligned = std::vector<T, LineAllocator<T>>;

// Calls body with the size as a compile-time constant where it is small, and with 0 otherwise.
template <int Largest = 6, class Body>
void with_fixed_size(Index size, Body&& body) {
  if constexpr (Largest == 0) {
    body(std::integral_constant<int, 0>{});
  } else if (size == Largest) {
    body(std::integral_constant<int, Largest>{});
  } else {
    with_fixed_size<Largest - 1>(size, body);
  }
}

// Working space that stays in registers when its size is fixed, and is on the heap when Fixed is 0.
template <class T, int Fixed>
auto scratch(Index size) {
  if constexpr (Fixed > 0) {
    return std::array<T, Fixed>{};
  } else {
    return std::vector<T>(size);
  }
}

// A model's result [B, S, A, ...], where a stride of 0 repeats an axis of length 1.
struct Coefficients {
  const double* data;
  Index batch_stride, state_stride, action_stride;

  const double* at(Index item, Index state, Index action) const {
    return data + item * batch_stride + state * state_stride + action * action_stride;
  }
};

}  // namespace mfrl
