#include "simplex/laws.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>

#include "support/threads.hpp"

namespace mfrl {

bool are_exact_laws(const double* rows, Index count, Index width) {
  std::atomic<bool> exact{true};
  const double slack = 4e-16 * static_cast<double>(width);
  with_fixed_size(width, [&](auto fixed) {
    parallel_for(count, 4 * grain_for(width), [&](Index begin, Index end) {
      const Index size = fixed ? fixed : width;
      Index faults = 0;
      for (Index at = begin * size; at < end * size; ++at) faults += rows[at] < 0;
      for (Index row = begin; row < end; ++row) {
        double sum = 0;
        for (Index j = 0; j < size; ++j) sum += rows[row * size + j];
        faults += !(std::abs(sum - 1) <= slack);
      }
      if (faults) exact = false;
    });
  });
  return exact;
}

bool euler_step(const double* rates, Index batch, Index states, Index actions, double dt, double slack,
                double* out) {
  Index faults = 0;
  with_fixed_size(states, [&](auto fixed) {
    const Index size = fixed ? fixed : states;
    for (Index item = 0; item < batch; ++item) {
      for (Index s = 0; s < size; ++s) {
        for (Index a = 0; a < actions; ++a, rates += size, out += size) {
          double leaving = 0, lowest = 0;
          for (Index next = 0; next < size; ++next) {
            const double chance = out[next] = (next == s ? 0 : dt) * rates[next];
            leaving += chance;
            lowest = std::min(lowest, chance);
          }
          faults += !(leaving <= 1 + slack) | (lowest < -slack * dt);
          out[s] = std::max(1 - leaving, 0.0);
        }
      }
    }
  });
  return faults == 0;
}

}  // namespace mfrl
