#pragma once

#include "lq/dense.hpp"

namespace mfrl {

// The x of x = a x a' + q, with the smallest residual that refinement reaches. Throws NoSolution.
Matrix lyapunov(const Matrix& a, const Matrix& q);

bool is_stable(const Matrix& a);

}  // namespace mfrl
