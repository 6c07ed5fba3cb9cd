#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <numbers>

namespace mfrl {

// exp(x) for x <= 0 to a relative 1e-11, and exactly 0 below -700. Loops of it vectorise, and unlike Eigen's
// it gives the same bits at every address.
inline double exp_of_negative(double x) {
  const double shifted = std::max(x, -700.0) * std::numbers::log2e + 0x1.8p52;
  const double r = std::max(x, -700.0) - (shifted - 0x1.8p52) * std::numbers::ln2, r2 = r * r, r4 = r2 * r2;
  const double series = (1 + r) + r2 * (1.0 / 2 + r * (1.0 / 6)) +
                        r4 * ((1.0 / 24 + r * (1.0 / 120)) + r2 * (1.0 / 720 + r * (1.0 / 5040)) +
                              r4 * (1.0 / 40320 + r * (1.0 / 362880)));
  const double scaled = std::bit_cast<double>(std::bit_cast<std::uint64_t>(series) +
                                              (std::bit_cast<std::uint64_t>(shifted) << 52));
  return x < -700 ? 0 : scaled;
}

}  // namespace mfrl
