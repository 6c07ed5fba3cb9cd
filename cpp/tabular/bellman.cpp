#include "tabular/bellman.hpp"

#include <Eigen/Core>

#include "support/threads.hpp"
#include "tabular/targets.hpp"

namespace mfrl {
namespace {

// One row of a table whose entries each lead to one point, four controls at a time. Returns its minimum.
inline double blend_nearest(const Table& table, Index entry, double rate, const double* future, double* row) {
  using Four = Eigen::Array4d;
  const auto* to = table.vertices + entry;
  const double* costs = table.costs + entry;
  Four least = Four::Constant(std::numeric_limits<double>::infinity());
  for (Index at = 0; at < table.controls; at += 4) {
    const Four ahead(future[to[at]], future[to[at + 1]], future[to[at + 2]], future[to[at + 3]]);
    const Four blended = (1 - rate) * Four::Map(row + at) + rate * (Four::Map(costs + at) + ahead);
    Four::Map(row + at) = blended;
    least = least.min(blended);
  }
  return least.minCoeff();
}

}  // namespace

void bellman_update(const Table& shared_table, Index time, double discount, double rate,
                    const double* next_values, double* q, double* values, std::int32_t* best) {
  const Index regimes = shared_table.regimes, points = shared_table.points, controls = shared_table.controls;
  std::vector<double> future(regimes * points);
  parallel_for(points, 4 * grain_for(regimes * regimes), [&](Index begin, Index end) {
    for (Index point = begin; point < end; ++point)
      look_ahead(shared_table, discount, next_values, point, future.data());
  });
  with_fixed_size(shared_table.corners, [&](auto fixed) {
    const Index grain = grain_for(controls * shared_table.outcomes * shared_table.corners);
    parallel_for(regimes * points, grain, [&](Index begin, Index end) {
      const Table table = shared_table;  // Copies, which the compiler can keep in registers.
      const double fresh = rate, kept = 1 - rate;
      const double* ahead = &future[begin / points * points];
      Index entry = table.entry(time, 0, begin, 0), point = begin % points;
      if (fixed == 1 && table.outcomes * regimes == 1 && controls % 4 == 0 && kept != 0 && !best) {
        for (Index at = begin; at < end; ++at, entry += table.controls)
          values[at] = blend_nearest(table, entry, fresh, ahead, q + at * table.controls);
        return;
      }
      for (Index at = begin; at < end; ++at) {
        double* row = q + at * table.controls;
        RowMinimum minimum;
        for (Index control = 0; control < table.controls; ++control, entry += table.outcomes) {
          const double target = expected_target<fixed>(table, entry, ahead);
          row[control] = kept == 0 ? target : kept * row[control] + fresh * target;
          minimum.add(control, row[control]);
        }
        values[at] = minimum.least;
        if (best) best[at] = static_cast<std::int32_t>(minimum.index);
        if (++point == table.points) point = 0, ahead += table.points;
      }
    });
  });
}

}  // namespace mfrl
