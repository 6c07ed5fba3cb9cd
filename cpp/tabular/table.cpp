#include "tabular/table.hpp"

#include "simplex/locator.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

// An outcome of a step is S + 1 numbers: the next law, then the cost.
void add_flow(double* outcome, Index states, double mass, const double* transition, const double* cost) {
  for (Index next = 0; next < states; ++next) outcome[next] += mass * transition[next];
  outcome[states] += mass * *cost;
}

template <int Fixed>
inline void store(const Table& table, Locator<Fixed>& locator, Index entry, const double* outcome) {
  table.costs[entry] = outcome[locator.states()];
  locator.project(outcome, table.corners == 1, table.vertices + entry * table.corners,
                  table.fractions + entry * (table.corners - 1));
}

}  // namespace

void joint_laws(const double* points, const double* kernels, Index controls, Index states, Index actions,
                Index first, Index count, double* out) {
  with_fixed_size<3>(actions, [&](auto fixed) {
    const Index width = fixed ? fixed : actions;
    Index point = first / controls, control = first % controls;
    for (Index item = 0; item < count; ++item) {
      const double* kernel = kernels + control * states * width;
      for (Index s = 0; s < states; ++s) {
        const double mass = points[point * states + s];
        for (Index a = 0; a < width; ++a) *out++ = mass * kernel[s * width + a];
      }
      if (++control == controls) control = 0, ++point;
    }
  });
}

void fill_from_joint_laws(const Table& table, const Grid& grid, Index first, const double* joint, Index count,
                          Index actions, Coefficients transition, Coefficients cost) {
  with_fixed_size(grid.states(), [&](auto fixed) {
    parallel_for(count, grain_for(grid.states() * grid.states() * actions), [&](Index begin, Index end) {
      Locator<fixed> locator(grid);
      const Index states = locator.states();
      auto outcome = scratch<double, fixed ? fixed + 1 : 0>(states + 1);
      for (Index item = begin; item < end; ++item) {
        std::fill(outcome.begin(), outcome.end(), 0.0);
        for (Index s = 0; s < states; ++s) {
          for (Index a = 0; a < actions; ++a) {
            add_flow(outcome.data(), states, joint[(item * states + s) * actions + a],
                     transition.at(item, s, a), cost.at(item, s, a));
          }
        }
        store(table, locator, first + item * table.outcomes, outcome.data());
      }
    });
  });
}

void fill_from_state_laws(const Table& table, const Grid& grid, Index first, const double* laws, Index count,
                          const double* rows, Index choices, Index actions, Coefficients transition,
                          Coefficients cost) {
  with_fixed_size(grid.states(), [&](auto fixed) {
    parallel_for(count, grain_for(grid.states() * grid.states() * table.controls),
                 [&](Index begin, Index end) {
                   Locator<fixed> locator(grid);
                   const Index states = locator.states(), width = states + 1;
                   // A control's outcome is a sum over states, so each state's share is computed once per
                   // row.
                   std::vector<double> shares(states * choices * width);
                   auto outcome = scratch<double, fixed ? fixed + 1 : 0>(width);
                   auto digits = scratch<Index, fixed>(states);
                   for (Index item = begin; item < end; ++item) {
                     std::fill(shares.begin(), shares.end(), 0.0);
                     for (Index s = 0; s < states; ++s) {
                       for (Index row = 0; row < choices; ++row) {
                         for (Index a = 0; a < actions; ++a) {
                           add_flow(&shares[(s * choices + row) * width], states,
                                    laws[item * states + s] * rows[row * actions + a],
                                    transition.at(item, s, a), cost.at(item, s, a));
                         }
                       }
                     }
                     for (Index control = 0; control < table.controls; ++control) {
                       std::fill(outcome.begin(), outcome.end(), 0.0);
                       for (Index s = 0; s < states; ++s) {
                         const double* share = &shares[(s * choices + digits[s]) * width];
                         for (Index j = 0; j < width; ++j) outcome[j] += share[j];
                       }
                       store(table, locator, first + (item * table.controls + control) * table.outcomes,
                             outcome.data());
                       for (Index s = states - 1; s >= 0 && ++digits[s] == choices; --s) digits[s] = 0;
                     }
                   }
                 });
  });
}

}  // namespace mfrl
