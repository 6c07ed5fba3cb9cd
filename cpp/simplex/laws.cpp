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

Index normalise_rows(const double* rows, Index count, Index width, const Index* starts, Index per_block,
                     double slack, double dip, double* out, bool* faults) {
  std::copy_n(rows, (starts ? count / per_block : count) * width, out);
  std::fill_n(faults, count, false);
  if (!starts && are_exact_laws(out, count, width)) return 0;
  Index found = 0;
  for (Index i = 0; i < count; ++i) {
    double* row = out + (starts ? i / per_block * width + starts[i % per_block] : i * width);
    const Index size = starts ? starts[i % per_block + 1] - starts[i % per_block] : width;
    double sum = 0, lowest = 0;
    for (Index j = 0; j < size; ++j) sum += row[j], lowest = std::min(lowest, row[j]);
    if (lowest == 0 && std::abs(sum - 1) <= 4e-16 * static_cast<double>(size)) continue;
    if (!(std::abs(sum - 1) <= slack) || lowest < -dip) {
      std::fill_n(row, size, 0.0);
      found += faults[i] = true;
      continue;
    }
    sum = 0;
    for (Index j = 0; j < size; ++j) sum += row[j] = std::max(row[j], 0.0);
    for (Index j = 0; j < size; ++j) row[j] /= sum;
  }
  return found;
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
