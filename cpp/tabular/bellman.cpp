#include "tabular/bellman.hpp"

#include "support/threads.hpp"
#include "tabular/targets.hpp"

namespace mfrl {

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
