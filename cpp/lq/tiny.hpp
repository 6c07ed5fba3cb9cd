// Up to four states, matrices are padded with zeros to 4 x 4. They then need neither loops nor the heap.
// The functions mirror those of dense.hpp, so that one algorithm serves both kinds.
#pragma once

#include "lq/dense.hpp"

namespace mfrl {

constexpr Index kTinySize = 4;
using Tiny = Eigen::Matrix<double, kTinySize, kTinySize, Eigen::RowMajor>;

inline Tiny padded(const Matrix& matrix) {
  if (matrix.rows() == kTinySize) return Eigen::Map<const Tiny>(matrix.data());
  Tiny tiny = Tiny::Zero();
  for (Index i = 0; i < matrix.size(); ++i) tiny(i / matrix.cols(), i % matrix.cols()) = matrix.data()[i];
  return tiny;
}

inline std::optional<Matrix> cropped(const std::optional<Tiny>& tiny, Index size) {
  if (!tiny) return std::nullopt;
  return Matrix(tiny->topLeftCorner(size, size));
}

inline void multiply(const Tiny& left, const Tiny& right, Tiny& out, Into into = Into::kSet) {
  for (Index i = 0; i < kTinySize; ++i) {
    const Eigen::RowVector4d row = (left(i, 0) * right.row(0) + left(i, 1) * right.row(1)) +
                                   (left(i, 2) * right.row(2) + left(i, 3) * right.row(3));
    if (into == Into::kSet) {
      out.row(i) = row;
    } else {
      out.row(i) += into == Into::kAdd ? row : -row;
    }
  }
}

inline void transpose(const Tiny& matrix, Tiny& out) {
  out = matrix;
  out.transposeInPlace();
}

inline void multiply_symmetric(const Tiny& left, const Tiny& right, Tiny& out, Into into = Into::kSet) {
  Tiny mirrored;
  multiply(left, right, out, into);
  transpose(out, mirrored);
  out = (out + mirrored) / 2;
}

}  // namespace mfrl
