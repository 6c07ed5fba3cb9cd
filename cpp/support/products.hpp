// Matrix products in SIMD registers. Eigen's own product repacks both factors on every call, which
// dominates at the sizes of small networks and of most control problems.
#pragma once

#include "support/types.hpp"

namespace mfrl {

// A view of a matrix with contiguous rows.
template <class T>
struct Rows {
  T* data;
  Index stride;
  T* operator[](Index row) const { return data + row * stride; }
};

// A view of a left factor, which may be transposed.
template <class T>
struct Strided {
  const T* data;
  Index row_stride, column_stride;
};

enum class Into { kSet, kAdd, kSubtract };

// out [rows, columns] =, += or -= left [rows, depth] * right [depth, columns].
// With `upper_only`, blocks below the diagonal are skipped.
template <class T>
void multiply(Index rows, Index columns, Index depth, Strided<T> left, Rows<const T> right, Rows<T> out,
              Into into = Into::kSet, bool upper_only = false);

// out [columns, rows] = in [rows, columns], transposed.
template <class T>
void transpose(Index rows, Index columns, Rows<const T> in, Rows<T> out);

}  // namespace mfrl
