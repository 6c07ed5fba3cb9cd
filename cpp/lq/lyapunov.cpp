#include "lq/lyapunov.hpp"

#include <cmath>

#include "lq/equations.hpp"
#include "lq/schur.hpp"
#include "lq/tiny.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

// Enough for a radius of 1 - 1e-10. Many more, and rounding alone would make a marginal matrix decay.
constexpr int kMostSquarings = 40;
// Rounding in powers that grow past this could decide whether they decay.
constexpr double kLargestSquaredNorm = 1e12;

// out += m x m'.
template <class M>
class ImageAdder {
 public:
  explicit ImageAdder(bool symmetric) : symmetric_(symmetric) {}

  void operator()(const M& m, const M& x, M& out) {
    multiply(m, x, half_);
    transpose(m, transposed_);
    symmetric_ ? multiply_symmetric(half_, transposed_, out, Into::kAdd)
               : multiply(half_, transposed_, out, Into::kAdd);
  }

 private:
  const bool symmetric_;
  M half_, transposed_;
};

// Smith's squaring: the sum of a^k rhs a'^k doubles its number of terms at each step.
template <class M>
std::optional<M> sum_series(M power, M sum, bool symmetric) {
  ImageAdder<M> add_image(symmetric);
  M square;
  for (int step = 0; step < kMostSquarings; ++step) {
    const double size = power.squaredNorm();
    if (size <= kEpsilon) return sum;
    if (!(size < kLargestSquaredNorm)) break;
    if (size * size > kEpsilon && size * size * size <= kEpsilon) {  // Tripling ends it without a squaring.
      square = sum;
      add_image(power, sum, square);
      add_image(power, square, sum);
      return sum;
    }
    add_image(power, sum, sum);
    if (size * size <= kEpsilon) return sum;
    multiply(power, power, square);
    power.swap(square);
  }
  return std::nullopt;
}

template <class M>
bool powers_decay(M power) {
  M square;
  for (int step = 0; step < kMostSquarings; ++step) {
    const double size = power.squaredNorm();
    if (size < 0.9) return true;
    if (!(size < kLargestSquaredNorm)) break;
    multiply(power, power, square);
    power.swap(square);
  }
  return false;
}

class Equation {
 public:
  Equation(const Matrix& a, const Matrix& q) : a_(a), q_(q), symmetric_(q == q.transpose()) {}

  std::optional<Matrix> by_series(const Matrix& rhs) const {
    if (a_.rows() > kTinySize) return sum_series(a_, rhs, symmetric_);
    return cropped(sum_series(padded(a_), padded(rhs), symmetric_), a_.rows());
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
      ImageAdder<Matrix>{symmetric_}(a_, *x, residual);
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
  const Matrix &a_, &q_;
  const bool symmetric_;
  Matrix best_;
  double error_ = std::numeric_limits<double>::infinity();
};

}  // namespace

Matrix lyapunov(const Matrix& a, const Matrix& q) {
  Equation equation(a, q);
  if (!equation.refine([&](const Matrix& rhs) { return equation.by_series(rhs); })) {
    const SchurForm schur(a);
    equation.refine([&](const Matrix& rhs) { return std::optional(schur.solve_lyapunov(rhs)); });
  }
  return equation.result();
}

bool is_stable(const Matrix& a) {
  if (a.rows() <= kTinySize ? powers_decay(padded(a)) : powers_decay(a)) return true;
  return std::isfinite(largest(a)) && SchurForm(a).spectral_radius() < 1 - 64 * kEpsilon;
}

bool is_stable(Index n, const double* a) { return is_stable(Eigen::Map<const Matrix>(a, n, n)); }

void solve_lyapunov(Index n, const double* a, const double* q, double* x) {
  Eigen::Map<Matrix>(x, n, n) = lyapunov(finite_matrix("a", a, n, n), finite_matrix("q", q, n, n));
}

}  // namespace mfrl
