#include "tabular/bellman.hpp"

#include <Eigen/Core>

#include "support/threads.hpp"
#include "tabular/targets.hpp"

namespace mfrl {
namespace {

// Rows of a table whose entries each lead to one point, four controls at a time. Fixed is their number, or 0.
// It stands alone so that all its pointers stay in registers.
template <int Fixed>
[[gnu::noinline]] void blend_nearest(Index rows, Index any_controls, const std::int32_t* to,
                                     const double* costs, double rate, const double* future, double* q,
                                     double* values) {
  using Four = Eigen::Array4d;
  const Index controls = Fixed ? Fixed : any_controls;
  const auto blend = [&](Index at) -> Four {
    const Four ahead(future[to[at]], future[to[at + 1]], future[to[at + 2]], future[to[at + 3]]);
    const Four blended = (1 - rate) * Four::Map(q + at) + rate * (Four::Map(costs + at) + ahead);
    Four::Map(q + at) = blended;
    return blended;
  };
  for (Index row = 0; row < rows; ++row, to += controls, costs += controls, q += controls) {
    Four least = blend(0);
    for (Index at = 4; at < controls; at += 4) least = least.min(blend(at));
    values[row] = Eigen::Array2d(least.head<2>()).min(Eigen::Array2d(least.tail<2>())).minCoeff();
  }
}

}  // namespace

void bellman_update(const Table& shared_table, Index time, double discount, double rate,
                    const double* next_values, double* q, double* values, std::int32_t* best) {
  const Index regimes = shared_table.regimes, points = shared_table.points, controls = shared_table.controls;
  std::vector<double> future(regimes * points);
  parallel_for(points, 4 * grain_for(regimes * regimes), [&](Index begin, Index end) {
    if (regimes == 1) {
      using Values = Eigen::ArrayXd;
      Values::Map(&future[begin], end - begin) = discount * Values::Map(next_values + begin, end - begin);
      return;
    }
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
        const auto blend = controls == 8    ? blend_nearest<8>
                           : controls == 16 ? blend_nearest<16>
                                            : blend_nearest<0>;
        blend(end - begin, controls, table.vertices + entry, table.costs + entry, fresh, ahead,
              q + begin * controls, values + begin);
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
