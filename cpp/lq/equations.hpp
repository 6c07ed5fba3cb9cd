// The matrix equations of discrete-time control. Matrices are dense and row-major.
#pragma once

#include <stdexcept>

#include "support/types.hpp"

namespace mfrl {

struct NoSolution : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// The stabilising x [n, n] of x = a' x a - a' x b (r + b' x b)^-1 b' x a + q, where b is [n, m].
void solve_riccati(Index n, Index m, const double* a, const double* b, const double* q, const double* r,
                   double* x);

// The x [n, n] of x = a x a' + q.
void solve_lyapunov(Index n, const double* a, const double* q, double* x);

// Whether all eigenvalues of a [n, n] lie inside the unit circle, by more than rounding.
bool is_stable(Index n, const double* a);

}  // namespace mfrl
