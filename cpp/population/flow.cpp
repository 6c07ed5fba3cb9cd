#include "population/flow.hpp"

#include <algorithm>

namespace mfrl {

void flow(const double* joint, const Moves& moves, Index item, Index states, double* __restrict next) {
  std::fill_n(next, states, 0.0);
  moves.with_rows([=, actions = moves.actions](auto rows) {
    for (Index s = 0; s < states; ++s) {
      for (Index a = 0; a < actions; ++a) {
        const double mass = joint[s * actions + a];
        if (mass != 0) rows(item, s, a, [&](Index to, double chance) { next[to] += mass * chance; });
      }
    }
  });
  double sum = 0;
  for (Index s = 0; s < states; ++s) sum += next[s];
  // Rounding would otherwise add up over a long run. Shares near underflow would make arithmetic slow.
  for (Index s = 0; s < states; ++s) next[s] = next[s] < 1e-200 ? 0 : next[s] / sum;
}

void expect(const double* values, const Moves& moves, Index item, Index states, double* out) {
  for (Index s = 0; s < states; ++s) {
    for (Index a = 0; a < moves.actions; ++a, ++out) {
      *out = 0;
      moves.for_each(item, s, a, [&](Index to, double chance) { *out += chance * values[to]; });
    }
  }
}

}  // namespace mfrl
