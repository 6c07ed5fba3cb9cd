#include "simplex/laws.hpp"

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

}  // namespace mfrl
