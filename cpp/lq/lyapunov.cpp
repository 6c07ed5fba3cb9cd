#include "lq/lyapunov.hpp"

#include <cmath>

#include "lq/equations.hpp"
#include "lq/schur.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

// Enough for a radius of 1 - 1e-10. Many more, and rounding alone would make a marginal matrix decay.
constexpr int kMostSquarings = 40;
// Rounding in powers that grow past this could decide whether they decay.
constexpr double kLargestSquaredNorm = 1e12;

class Equation {
 public:
  Equation(const Matrix& a, const Matrix& q) : a_(a), q_(q), symmetric_(q == q.transpose()) {}

  // Smith's squaring: the sum of a^k rhs a'^k doubles its number of terms at each step.
  std::optional<Matrix> sum_series(Matrix sum) {
    Matrix power = a_, square;
    for (int step = 0; step < kMostSquarings; ++step) {
      const double size = power.squaredNorm();
      if (size <= kEpsilon) return sum;
      if (!(size < kLargestSquaredNorm)) break;
      add_image(power, sum, sum);
      if (size * size <= kEpsilon) return sum;
      multiply(power, power, square);
      power.swap(square);
    }
    return std::nullopt;
  }

  // Solves, then corrects by the residual while that helps. Keeps the best x, and says if it is at rounding
  // level.
  template <class Solver>
  bool refine(Solver solver) {
    const double rounding = 4 * kEpsilon * std::sqrt(static_cast<double>(a_.rows()));
    double last = std::numeric_limits<double>::infinity();
    for (auto x = solver(q_); x;) {
      if (symmetric_ && *x != x->transpose()) *x = (*x + transposed(*x)) / 2;
      Matrix residual = q_ - *x;
      add_image(a_, *x, residual);
      const double error = largest(residual), size = std::max(largest(*x), largest(q_));
      if (error < error_) best_ = *x, error_ = error;
      if (error <= rounding * size && std::isfinite(size)) return true;
      if (!(error < last / 2)) break;
      last = error;
      const auto correction = solver(residual);
      if (!correction) break;
      *x += *correction;
    }
    return false;
  }

  Matrix result() {
    if (!std::isfinite(error_) || error_ > 1e-8 * (1 + a_.squaredNorm()) * largest(best_)) {
      throw NoSolution("the Lyapunov equation of matrix a is too ill-conditioned, or its solution overflows");
    }
    return std::move(best_);
  }

 private:
  // out += m x m'.
  void add_image(const Matrix& m, const Matrix& x, Matrix& out) {
    multiply(m, x, half_);
    transpose(m, transposed_);
    symmetric_ ? multiply_symmetric(half_, transposed_, out, Into::kAdd)
               : multiply(half_, transposed_, out, Into::kAdd);
  }

  const Matrix &a_, &q_;
  const bool symmetric_;
  Matrix half_, transposed_, best_;
  double error_ = std::numeric_limits<double>::infinity();
};

}  // namespace

Matrix lyapunov(const Matrix& a, const Matrix& q) {
  Equation equation(a, q);
  if (!equation.refine([&](const Matrix& rhs) { return equation.sum_series(rhs); })) {
    const SchurForm schur(a);
    equation.refine([&](const Matrix& rhs) { return std::optional(schur.solve_lyapunov(rhs)); });
  }
  return equation.result();
}

bool is_stable(const Matrix& a) {
  Matrix power = a, square;
  for (int step = 0; step < kMostSquarings; ++step) {
    const double size = power.squaredNorm();
    if (size < 0.9) return true;
    if (!(size < kLargestSquaredNorm)) break;
    multiply(power, power, square);
    power.swap(square);
  }
  return std::isfinite(largest(a)) && SchurForm(a).spectral_radius() < 1 - 64 * kEpsilon;
}

bool is_stable(Index n, const double* a) { return is_stable(Eigen::Map<const Matrix>(a, n, n)); }

void solve_lyapunov(Index n, const double* a, const double* q, double* x) {
  Eigen::Map<Matrix>(x, n, n) = lyapunov(finite_matrix("a", a, n, n), finite_matrix("q", q, n, n));
}

}  // namespace mfrl
