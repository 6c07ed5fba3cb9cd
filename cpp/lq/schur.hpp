#pragma once

#include <vector>

#include "lq/dense.hpp"

namespace mfrl {

// The real Schur form of a balanced matrix a: slower than squaring, but it needs no stability.
class SchurForm {
 public:
  explicit SchurForm(const Matrix& a);

  double spectral_radius() const;

  // The x of x = a x a' + q. Throws NoSolution if two eigenvalues have the product 1.
  Matrix solve_lyapunov(const Matrix& q) const;

 private:
  Vector scales_;
  Matrix basis_, triangle_;
  std::vector<Index> starts_;  // Of the diagonal blocks, which have one or two rows; then the size.
};

}  // namespace mfrl
