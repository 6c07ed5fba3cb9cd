// Structure-preserving doubling, polished by Newton steps. Where that fails, the problem is balanced, and
// doubling starts from positive definite guesses: these cope with a singular r, and with unstable modes
// that q does not see. No answer is returned before its residual and its closed loop are checked.
#include <Eigen/LU>
#include <cmath>
#include <string>

#include "lq/equations.hpp"
#include "lq/lyapunov.hpp"
#include "lq/tiny.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

constexpr int kMostDoublings = 60, kMostNewtonSteps = 80;

struct Problem {
  Matrix a, b, q, r;
};

// The equation around a guess x. The correction to x solves the problem (closed_loop, b, residual, weight).
struct Guess {
  Matrix x, closed_loop, residual, weight;
  double error;         // The residual, relative to the terms of the equation.
  double graded_error;  // The same, with every state in its own units.
};

// The residual of `examine`, in extended precision: under a large gain, rounding in doubles would drown it.
Matrix precise_residual(const Problem& p, const Matrix& x, const Matrix& gain) {
  using Wide = Eigen::Matrix<long double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
  const auto wide = [](const Matrix& matrix) -> Wide { return matrix.cast<long double>(); };
  const auto times_transposed = [](const Wide& left, const Wide& right) {
    Wide out(left.rows(), right.rows());
    parallel_for(left.rows(), grain_for(right.size()), [&](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) {
        for (Index j = 0; j < right.rows(); ++j) out(i, j) = left.row(i).dot(right.row(j));
      }
    });
    return out;
  };
  const Wide gain_t = wide(transposed(gain)),
             loop_t = wide(transposed(p.a)) - times_transposed(gain_t, wide(p.b));
  const Wide residual = times_transposed(times_transposed(loop_t, wide(x)), loop_t) +
                        times_transposed(times_transposed(gain_t, wide(p.r)), gain_t) + wide(p.q) - wide(x);
  return ((residual + residual.transpose()) / 2).cast<double>();
}

std::optional<Guess> examine(const Problem& p, Matrix x, bool precise = false) {
  const Matrix bt_x = product(transposed(p.b), x);
  Guess guess{std::move(x), p.a, p.q, p.r, 0, 0};
  multiply_symmetric(bt_x, p.b, guess.weight, Into::kAdd);
  const auto gain = solve(guess.weight, product(bt_x, p.a));
  if (!gain) return std::nullopt;
  multiply(p.b, *gain, guess.closed_loop, Into::kSubtract);
  // In this form an error in the gain enters only squared.
  if (precise) {
    guess.residual = precise_residual(p, guess.x, *gain);
  } else {
    multiply_symmetric(transposed(guess.closed_loop), product(guess.x, guess.closed_loop), guess.residual,
                       Into::kAdd);
    multiply_symmetric(transposed(*gain), product(p.r, *gain), guess.residual, Into::kAdd);
    guess.residual -= guess.x;
  }
  const double residual = largest(guess.residual), size = std::max(largest(guess.x), largest(p.q));
  if (!std::isfinite(residual)) return std::nullopt;
  if (residual == 0) return guess;
  guess.error = residual / size;
  const Vector units =
      (guess.x.diagonal().array().abs() + p.q.diagonal().array().abs() + 1e-30 * size).rsqrt();
  guess.graded_error = largest(scaled(units, guess.residual, units));
  return guess;
}

// b r^-1 b'.
std::optional<Matrix> reach(const Matrix& b, const Matrix& r) {
  const auto weighted = solve(r, transposed(b));
  if (!weighted) return std::nullopt;
  Matrix g;
  multiply_symmetric(b, *weighted, g);
  return g;
}

// Holds w^-1 a and w^-1 g, for w = 1 + g h, as its parts 0 and 1.
template <class M>
class Quotients {
 public:
  bool compute(const M& a, const M& g, const M& h) {
    const Index n = a.rows();
    both_.resize(n, 3 * n);
    multiply<double>(n, n, n, {g.data(), n, 1}, {h.data(), n}, {both_.data(), 3 * n});
    for (Index i = 0; i < n; ++i) {
      both_(i, i) += 1;
      for (Index j = 0; j < n; ++j) both_(i, n + j) = a(i, j), both_(i, 2 * n + j) = g(i, j);
    }
    return solve_in_place(both_);
  }

  void premultiply(const M& left, Index part, M& out) const {
    const Index n = left.rows();
    out.resize(n, n);
    multiply<double>(n, n, n, {left.data(), n, 1}, {&both_(0, (1 + part) * n), 3 * n}, {out.data(), n});
  }

 private:
  M both_;
};

// By cofactors, which is quick, but loses digits on a hard problem. That is then solved again, with pivots.
template <>
class Quotients<Tiny> {
 public:
  [[gnu::flatten]] bool compute(const Tiny& a, const Tiny& g, const Tiny& h) {
    Tiny w = Tiny::Identity();
    multiply(g, h, w, Into::kAdd);
    const Tiny inverse = w.inverse();
    multiply(inverse, a, parts_[0]);
    multiply(inverse, g, parts_[1]);
    return true;
  }

  void premultiply(const Tiny& left, Index part, Tiny& out) const { multiply(left, parts_[part], out); }

 private:
  Tiny parts_[2];
};

// After k steps h is the Riccati recursion's value after 2^k steps, and a the closed loop's 2^k-th power.
template <class M>
std::optional<M> double_up(M a, M g, M h) {
  Quotients<M> quotients;
  M a_t, half, next_a;
  for (int step = 0; step < kMostDoublings; ++step) {
    const double size = a.squaredNorm();
    if (size <= kEpsilon) break;
    if (!std::isfinite(size) || !quotients.compute(a, g, h)) return std::nullopt;
    transpose(a, a_t);
    quotients.premultiply(h, 0, half);
    multiply_symmetric(a_t, half, h, Into::kAdd);
    quotients.premultiply(a, 0, next_a);
    if (next_a.squaredNorm() <= kEpsilon) break;
    quotients.premultiply(a, 1, half);
    multiply_symmetric(half, a_t, g, Into::kAdd);
    a.swap(next_a);
  }
  return h;
}

std::optional<Matrix> doubling(const Matrix& a, const Matrix& b, const Matrix& h, const Matrix& r,
                               bool tiny = false) {
  auto g = reach(b, r);
  if (!g) return std::nullopt;
  return tiny ? cropped(double_up(padded(a), padded(*g), padded(h)), a.rows())
              : double_up(a, std::move(*g), h);
}

double rounding_level(const Problem& p) { return 4 * kEpsilon * std::sqrt(static_cast<double>(p.a.rows())); }

// Newton's method, from a guess that stabilises. Returns the best stabilising iterate.
std::optional<Guess> polish(const Problem& p, std::optional<Matrix> start) {
  std::optional<Guess> best, guess = start ? examine(p, std::move(*start)) : std::nullopt;
  const auto badness = [](const Guess& g) {
    return std::max(g.error, std::min(1e-4 * g.graded_error, 1e-14));
  };
  double last_change = std::numeric_limits<double>::infinity();
  for (int step = 0, stalls = 0; guess && step < kMostNewtonSteps && stalls < 3; ++step) {
    // Iterates that drift onto the unit circle mean that no solution stabilises.
    if (!is_stable(guess->closed_loop)) return best && best->error < 1e-15 ? best : std::nullopt;
    if (badness(*guess) <= rounding_level(p)) return guess;
    if (!best || badness(*guess) < badness(*best)) best = guess;
    Matrix correction;
    try {
      correction = lyapunov(transposed(guess->closed_loop), guess->residual);
    } catch (const NoSolution&) {
      break;
    }
    const double change = largest(correction);
    stalls += change > 0.9 * last_change;
    last_change = change;
    guess = examine(p, guess->x + correction, step > 0);
  }
  return best;
}

std::optional<Matrix> doubling_from(const Problem& p, Matrix start) {
  const auto guess = examine(p, std::move(start));
  if (!guess) return std::nullopt;
  const auto correction = doubling(guess->closed_loop, p.b, guess->residual, guess->weight);
  return correction ? std::optional<Matrix>(guess->x + *correction) : std::nullopt;
}

// Scales for the states, and the size that x is expected to have in them.
std::pair<Vector, double> natural_units(const Problem& p) {
  // Each control is weighed by its own cost, or by a little of the state cost that it causes.
  const Vector caused = product(transposed(p.b), p.q).cwiseProduct(transposed(p.b)).rowwise().sum();
  Matrix weights = Matrix::Zero(p.r.rows(), p.r.rows());
  for (Index j = 0; j < p.r.rows(); ++j) {
    const double weight = std::abs(p.r(j, j)) + std::abs(caused[j]);
    weights(j, j) = std::isnormal(weight) ? weight : 1;
  }
  const Matrix g = reach(p.b, weights).value();
  const Vector scales = balancing_scales(p.a, p.q, g), inverse = scales.cwiseInverse();
  const double pull = largest(scaled(inverse, g, inverse));
  return {scales, pull > 0 ? 1 / pull : 1};
}

std::optional<Guess> solve_with_shifts(const Problem& p, std::optional<Guess> best) {
  const auto [scales, size] = natural_units(p);
  const Vector inverse = scales.cwiseInverse();
  const Problem balanced{scaled(inverse, p.a, scales), scaled(inverse, p.b, Vector::Ones(p.b.cols())),
                         scaled(scales, p.q, scales), p.r};
  for (const double shift : {1.0, 1e-4, 1e4, 1e-9, 1e9, -1.0}) {
    auto x = doubling_from(balanced, shift * size * Matrix::Identity(p.a.rows(), p.a.rows()));
    auto guess = polish(balanced, x);
    // A guess that rounding left unstable is still a better start than the shift was.
    if (!guess && x) guess = polish(balanced, doubling_from(balanced, *x));
    if (guess) guess = polish(p, scaled(inverse, guess->x, inverse));
    if (guess && (!best || guess->error < best->error)) best = std::move(guess);
    if (best && best->error <= 1e3 * rounding_level(p)) break;
  }
  return best;
}

Matrix symmetric_matrix(const char* name, const double* data, Index n) {
  Matrix matrix = finite_matrix(name, data, n, n);
  if (matrix == matrix.transpose()) return matrix;
  const Matrix mirrored = transposed(matrix);
  if (largest(matrix - mirrored) > 1e-6 * largest(matrix)) {
    throw std::invalid_argument(std::string("matrix ") + name + " must be symmetric");
  }
  return (matrix + mirrored) / 2;
}

}  // namespace

void solve_riccati(Index n, Index m, const double* a, const double* b, const double* q, const double* r,
                   double* x) {
  const Problem p{finite_matrix("a", a, n, n), finite_matrix("b", b, n, m), symmetric_matrix("q", q, n),
                  symmetric_matrix("r", r, m)};
  auto best = n <= kTinySize ? polish(p, doubling(p.a, p.b, p.q, p.r, true)) : std::nullopt;
  if (!best || best->error > rounding_level(p)) best = polish(p, doubling(p.a, p.b, p.q, p.r));
  if (!best || best->error > 1e3 * rounding_level(p)) best = solve_with_shifts(p, std::move(best));
  if (!best || best->error > 1e-6) {
    throw NoSolution(
        "the Riccati equation has no stabilising solution: either (a, b) cannot be stabilised, or q does not "
        "see a mode on the unit circle, or q and r leave the cost without a unique minimum");
  }
  Eigen::Map<Matrix>(x, n, n) = best->x;
}

}  // namespace mfrl
