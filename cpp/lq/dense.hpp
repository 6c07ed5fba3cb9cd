// The dense linear algebra that the matrix equations share.
#pragma once

#include <Eigen/Core>
#include <limits>
#include <optional>

#include "support/products.hpp"

namespace mfrl {

using Matrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using Vector = Eigen::VectorXd;

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

// Copies an argument. Throws std::invalid_argument, naming it, unless it is finite.
Matrix finite_matrix(const char* name, const double* data, Index rows, Index columns);

// The largest magnitude, or infinity if there is a NaN.
double largest(const Matrix& matrix);

void multiply(const Matrix& left, const Matrix& right, Matrix& out, Into into = Into::kSet);
// For a result that is known to be symmetric: half the work, and exactly symmetric.
void multiply_symmetric(const Matrix& left, const Matrix& right, Matrix& out, Into into = Into::kSet);
void transpose(const Matrix& matrix, Matrix& out);

Matrix product(const Matrix& left, const Matrix& right);
Matrix transposed(const Matrix& matrix);

// Solves w x = rhs in place, for `both` = [w | rhs], with partial pivoting. False if w is singular.
bool solve_in_place(Matrix& both);
std::optional<Matrix> solve(const Matrix& w, const Matrix& rhs);

// Powers of two d that even out the magnitudes in d^-1 a d, d q d and d^-1 g d^-1; q and g may be empty.
Vector balancing_scales(const Matrix& a, const Matrix& q, const Matrix& g);
// diag(left) matrix diag(right).
Matrix scaled(const Vector& left, const Matrix& matrix, const Vector& right);

}  // namespace mfrl
