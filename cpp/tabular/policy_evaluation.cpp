// A population flows toward its equilibria, so most grid points are never returned to. Only the others,
// the core, need sweeps. The rest is solved in one pass, against the flow.
#include "tabular/policy_evaluation.hpp"

#include <cmath>
#include <limits>
#include <memory>
#include <span>

#include "support/threads.hpp"
#include "tabular/targets.hpp"

namespace mfrl {
namespace {

// Work, in sweeps of the whole grid, that is always worth spending, and that is never exceeded.
constexpr Index kCheapSweeps = 8, kMostSweeps = 1000;
constexpr double kRounding = 2 * std::numeric_limits<double>::epsilon();

// The entries of one control per regime and point, side by side, so that passes touch little memory.
template <int Fixed>
class ChosenEntries {
 public:
  ChosenEntries(const Table& full, const std::int32_t* best) : table(full) {
    const Index rows = full.regimes * full.points, outcomes = full.outcomes;
    const Index corners = Fixed ? Fixed : full.corners;
    costs_.reset(table.costs = new double[rows * outcomes]);
    vertices_.reset(table.vertices = new std::int32_t[rows * outcomes * corners]);
    fractions_.reset(table.fractions = new double[rows * outcomes * (corners - 1)]);
    table.controls = 1;
    parallel_for(rows, grain_for(4 * outcomes * corners), [&](Index begin, Index end) {
      for (Index z = 0; z < outcomes; ++z) {
        for (Index row = begin; row < end; ++row) {
          const Index from = (row * full.controls + best[row]) * outcomes + z, to = row * outcomes + z;
          table.costs[to] = full.costs[from];
          for (Index j = 0; j < corners; ++j)
            table.vertices[to * corners + j] = full.vertices[from * corners + j];
          for (Index j = 0; j < corners - 1; ++j) {
            table.fractions[to * (corners - 1) + j] = full.fractions[from * (corners - 1) + j];
          }
        }
      }
    });
  }

  template <class Visit>
  void for_each_successor(Index point, Visit visit) const {
    const Index corners = Fixed ? Fixed : table.corners;
    for (Index regime = 0; regime < table.regimes; ++regime) {
      const std::int32_t* vertices = table.vertices + table.entry(0, regime, point, 0) * corners;
      for (Index j = 0; j < table.outcomes * corners; ++j) visit(vertices[j]);
    }
  }

  Table table;

 private:
  std::unique_ptr<double[]> costs_, fractions_;
  std::unique_ptr<std::int32_t[]> vertices_;
};

// Kahn's algorithm. Puts the passing points first in `order`, each before those it leads to, then the core.
// Returns the number of passing points.
template <int Fixed>
Index order_by_flow(const ChosenEntries<Fixed>& chosen, std::vector<std::int32_t>& order) {
  const auto points = static_cast<std::int32_t>(chosen.table.points);
  std::vector<Index> arrivals(points);
  for (Index point = 0; point < points; ++point)
    chosen.for_each_successor(point, [&](Index to) { ++arrivals[to]; });
  order.resize(points + 1);  // Every candidate is written, and kept by counting it: that needs no branch.
  Index count = 0;
  for (std::int32_t point = 0; point < points; ++point) {
    order[count] = point;
    count += arrivals[point] == 0;
  }
  for (Index done = 0; done < count; ++done) {
    chosen.for_each_successor(order[done], [&](std::int32_t to) {
      order[count] = to;
      count += --arrivals[to] == 0;
    });
    if (done % 65536 == 0) poll_interrupt();
  }
  const Index passing = count;
  for (std::int32_t point = 0; point < points; ++point) {
    order[count] = point;
    count += arrivals[point] > 0;
  }
  order.pop_back();
  return passing;
}

template <int Fixed>
void evaluate(const Table& full, double discount, const std::int32_t* best, double goal, double floor,
              double* values) {
  const ChosenEntries<Fixed> chosen(full, best);
  const Table table = chosen.table;
  const Index points = table.points, regimes = table.regimes;
  std::vector<std::int32_t> order;
  const Index passing = order_by_flow(chosen, order);
  const auto core = std::span(order).subspan(passing);
  const Index size = std::ssize(core),
              grain = grain_for(regimes * (regimes + table.outcomes * table.corners));

  std::vector<double> future(regimes * points);
  std::vector<std::pair<double, double>> ranges((size + grain - 1) / grain);
  double low = 0, high = 0;
  for (Index work = size; work <= kMostSweeps * points; work += size + 64) {
    parallel_for(size, grain, [&](Index begin, Index end) {
      for (Index i = begin; i < end; ++i) look_ahead(table, discount, values, core[i], future.data());
    });
    parallel_for(size, grain, [&, table](Index begin, Index end) {
      double least = std::numeric_limits<double>::infinity(), most = -least;
      for (Index first = 0; first < regimes * points; first += points) {
        for (Index i = begin; i < end; ++i) {
          const Index row = first + core[i];
          const double target = expected_target<Fixed>(table, row * table.outcomes, &future[first]);
          // The rounding of a huge value is no change, and must not reach the small ones through the drift.
          const double rounding = kRounding * std::abs(target);
          least = std::min(least, target - values[row] + rounding);
          most = std::max(most, target - values[row] - rounding);
          values[row] = target;
        }
      }
      ranges[begin / grain] = {least, most};
    });
    std::tie(low, high) = ranges[0];
    for (const auto& range : ranges) low = std::min(low, range.first), high = std::max(high, range.second);
    if (high - low <= (work < kCheapSweeps * points ? floor : goal)) break;
    poll_interrupt();
  }

  // The next sweep would change the core by this constant. The passing points are set to change as much.
  const double drift = discount * (low + high) / 2;
  for (const Index point : core) look_ahead(table, discount, values, point, future.data());
  for (Index i = passing - 1; i >= 0; --i) {
    for (Index first = 0; first < regimes * points; first += points) {
      const Index row = first + order[i];
      values[row] = expected_target<Fixed>(table, row * table.outcomes, &future[first]) - drift;
    }
    look_ahead(table, discount, values, order[i], future.data());
    if (i % 65536 == 0) poll_interrupt();
  }
}

}  // namespace

void evaluate_controls(const Table& table, double discount, const std::int32_t* best, double goal,
                       double floor, double* values) {
  with_fixed_size(table.corners,
                  [&](auto fixed) { evaluate<fixed>(table, discount, best, goal, floor, values); });
}

}  // namespace mfrl
