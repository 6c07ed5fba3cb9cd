#pragma once

#include <array>
#include <bit>
#include <cmath>
#include <cstdint>

namespace mfrl {

// (1 + visits)^-exponent to a relative 1e-12, from two small tables and a short series.
// std::pow would cost more than the rest of a Q update.
class PowerRate {
 public:
  explicit PowerRate(double exponent) {
    for (int e = 0; e < kOctaves; ++e) octave_[e] = std::exp2(-exponent * e);
    for (int j = 0; j < kSteps; ++j) {
      const double start = 1 + static_cast<double>(j) / kSteps;
      // Taylor coefficients in the mantissa's low bits, read as a whole number.
      double term = std::pow(start, -exponent);
      for (int k = 0; k < kTerms; ++k) {
        series_[j][k] = term;
        term *= -(exponent + k) / (k + 1) / start * 0x1p-52;
      }
    }
  }

  double operator()(std::uint32_t visits) const {
    const auto bits = std::bit_cast<std::int64_t>(static_cast<double>(std::int64_t{visits} + 1));
    const auto& term = series_[(bits >> kLowBits) & (kSteps - 1)];
    const auto low = static_cast<double>(bits & ((std::int64_t{1} << kLowBits) - 1));
    const double mantissa =
        (term[0] + low * term[1]) + low * low * (term[2] + low * (term[3] + low * term[4]));
    return octave_[(bits >> 52) - 1023] * mantissa;
  }

 private:
  static constexpr int kOctaves = 33, kSteps = 256, kLowBits = 44, kTerms = 5;
  std::array<double, kOctaves> octave_;
  std::array<std::array<double, kTerms>, kSteps> series_;
};

}  // namespace mfrl
