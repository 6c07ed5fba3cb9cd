#include "planning/newton.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace mfrl {

void Stages::condense(double* means, double* gram) const {
  const Index lines = count + states + 1;
  std::fill_n(means, steps * lines * states, 0.0);
  std::fill_n(gram, steps * lines * lines, 0.0);
  with_fixed_size(actions, [&](auto fixed) {
    const Index width = fixed ? fixed : actions, pairs = states * width;
    std::vector<double> parts(lines * (width + 1)), roots(width);
    std::vector<Index> used(lines);
    for (Index t = 0; t < steps; ++t, means += lines * states, gram += lines * lines) {
      for (Index s = 0; s < states; ++s) {
        const double* own = room + t * pairs + s * width;
        const double total = std::accumulate(own, own + width, 0.0), root = std::sqrt(ease[t * states + s]);
        std::transform(own, own + width, roots.begin(), [](double x) { return std::sqrt(x); });
        Index found = 0;
        const auto add = [&](Index line, const double* entries, double sign) {
          if (std::all_of(entries, entries + width, [](double x) { return x == 0; })) return;
          const double mean = std::inner_product(own, own + width, entries, 0.0) / total;
          double* part = &parts[found * (width + 1)];
          for (Index a = 0; a < width; ++a) part[a] = sign * (entries[a] - mean) * roots[a];
          part[width] = (means[line * states + s] = sign * mean) * root;
          used[found++] = line;
        };
        for (Index k = 0; k < count; ++k) add(k, rows + (t * count + k) * pairs + s * width, 1);
        for (Index to = 0; t + 1 < steps && to < states; ++to)
          add(count + to, onward + t * onward_stride + to * pairs + s * width, -1);
        add(lines - 1, gradient + t * pairs + s * width, 1);
        for (Index i = 0; i < found; ++i) {
          const double* part = &parts[i * (width + 1)];
          for (Index j = 0; j < found; ++j)
            gram[used[i] * lines + used[j]] +=
                std::inner_product(part, part + width + 1, &parts[j * (width + 1)], 0.0);
        }
      }
    }
  });
}

}  // namespace mfrl
