#include "population/binomial.hpp"

#include <array>
#include <cmath>
#include <numbers>

namespace mfrl {
namespace {

// Walks up the distribution function; quick while the mean is small.
Index by_inversion(Stream& stream, Index trials, double chance) {
  const double n = static_cast<double>(trials), odds = chance / (1 - chance);
  const double none = std::exp(n * std::log1p(-chance));
  while (true) {
    double draw = stream.uniform(), mass = none;
    for (double k = 0; mass > 0; ++k) {
      if (draw < mass) return static_cast<Index>(k);
      draw -= mass;
      mass *= odds * (n - k) / (k + 1);
    }
  }
}

// log(k!) less Stirling's formula at k + 1.
double stirling_error(double k) {
  static const auto exact = [] {
    std::array<double, 16> errors;
    double log_factorial = 0, x = 1;
    for (double& error : errors) {
      error = log_factorial - ((x - 0.5) * std::log(x) - x + 0.5 * std::log(2 * std::numbers::pi));
      log_factorial += std::log(x++);
    }
    return errors;
  }();
  if (k < exact.size()) return exact[static_cast<int>(k)];
  const double inverse = 1 / (k + 1), square = inverse * inverse;
  return (1.0 / 12 - (1.0 / 360 - square / 1260) * square) * inverse;
}

// Hörmann's transformed rejection with squeeze (1993), for a mean of at least 10.
Index by_rejection(Stream& stream, Index trials, double chance) {
  const double n = static_cast<double>(trials), spread = std::sqrt(n * chance * (1 - chance));
  const double b = 1.15 + 2.53 * spread, a = -0.0873 + 0.0248 * b + 0.01 * chance;
  const double centre = n * chance + 0.5, squeeze = 0.92 - 4.2 / b;
  while (true) {
    const double u = stream.uniform() - 0.5, v = stream.uniform(), edge = 0.5 - std::abs(u);
    const double k = std::floor((2 * a / edge + b) * u + centre);
    if (!(k >= 0 && k <= n)) continue;
    if (edge >= 0.07 && v <= squeeze) return static_cast<Index>(k);
    const double mode = std::floor((n + 1) * chance), odds = chance / (1 - chance);
    // log(pmf(k) / pmf(mode)), arranged so that no large terms cancel when n is huge.
    const double log_ratio = (mode + 0.5) * std::log1p((mode - k) / (k + 1)) +
                             (n - mode + 0.5) * std::log1p((k - mode) / (n - k + 1)) +
                             (k - mode) * std::log(odds * (n - k + 1) / (k + 1)) + stirling_error(mode) +
                             stirling_error(n - mode) - stirling_error(k) - stirling_error(n - k);
    const double hat = (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b);
    if (std::log(v * hat) <= log_ratio) return static_cast<Index>(k);
  }
}

}  // namespace

Index binomial(Stream& stream, Index trials, double chance) {
  if (chance > 0.5) return trials - binomial(stream, trials, 1 - chance);
  if (trials == 0 || !(chance > 0)) return 0;
  const bool small = static_cast<double>(trials) * chance < 10;
  return small ? by_inversion(stream, trials, chance) : by_rejection(stream, trials, chance);
}

}  // namespace mfrl
