#include "tabular/bellman.hpp"

#include <algorithm>
#include <limits>

#include "simplex/locator.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

// out[r] = discount * E[values[next regime] | regime r].
void discounted_expectation(const Table& table, double discount, const double* values, double* out) {
  const Index regimes = table.regimes, points = table.points;
  parallel_for(points, 4 * grain_for(regimes * regimes), [&](Index begin, Index end) {
    for (Index from = 0; from < regimes; ++from) {
      double* sum = out + from * points;
      std::fill(sum + begin, sum + end, 0.0);
      for (Index to = 0; to < regimes; ++to) {
        const double weight = discount * table.regime_matrix[from * regimes + to];
        if (weight == 0) continue;
        for (Index point = begin; point < end; ++point) sum[point] += weight * values[to * points + point];
      }
    }
  });
}

// Calls store(i, target) for `count` consecutive pairs (point, control), whose entries start at `entry`.
template <int Fixed, class Store>
inline void for_each_target(const Table& table, Index entry, Index count, const double* future, Store store) {
  const Index corners = Fixed ? Fixed : table.corners, outcomes = table.outcomes;
  const double* costs = table.costs + entry;
  const std::int32_t* vertices = table.vertices + entry * corners;
  const double* fractions = table.fractions + entry * (corners - 1);
  const auto target = [&](Index at) {
    return costs[at] + read_cell(future, vertices + at * corners, fractions + at * (corners - 1), corners);
  };
  if (outcomes == 1) {
    for (Index i = 0; i < count; ++i) store(i, target(i));
    return;
  }
  for (Index i = 0; i < count; ++i) {
    double sum = 0;
    for (Index z = 0; z < outcomes; ++z) sum += table.outcome_probs[z] * target(i * outcomes + z);
    store(i, sum);
  }
}

// The entries of one control per point, side by side, so that a sweep streams through little memory.
struct ChosenEntries {
  ChosenEntries(const Table& full, const std::int32_t* best) : table(full) {
    const Index rows = full.regimes * full.points, outcomes = full.outcomes, corners = full.corners;
    costs.resize(rows * outcomes);
    vertices.resize(rows * outcomes * corners);
    fractions.resize(rows * outcomes * (corners - 1));
    table.controls = 1;
    table.costs = costs.data();
    table.vertices = vertices.data();
    table.fractions = fractions.data();
    parallel_for(rows, grain_for(8 * outcomes * corners), [&](Index begin, Index end) {
      for (Index row = begin; row < end; ++row) {
        const Index entry = (row * full.controls + best[row]) * outcomes;
        const auto copy = [&](const auto* from, auto* to, Index width) {
          for (Index j = 0; j < outcomes * width; ++j)
            to[row * outcomes * width + j] = from[entry * width + j];
        };
        copy(full.costs, table.costs, 1);
        copy(full.vertices, table.vertices, corners);
        copy(full.fractions, table.fractions, corners - 1);
      }
    });
  }

  Table table;
  std::vector<double> costs, fractions;
  std::vector<std::int32_t> vertices;
};

// Calls body(regime, begin, end) on blocks of points.
template <class Body>
void for_each_block(const Table& table, Body body) {
  const Index points = table.points, grain = grain_for(table.controls * table.outcomes * table.corners);
  parallel_for(table.regimes * points, grain, [&](Index begin, Index end) {
    for (Index regime = begin / points; regime * points < end; ++regime) {
      body(regime, std::max<Index>(begin - regime * points, 0), std::min(end - regime * points, points));
    }
  });
}

}  // namespace

void bellman_update(const Table& table, Index time, double discount, double rate, const double* next_values,
                    double* q, double* values, std::int32_t* best) {
  const Index points = table.points, controls = table.controls;
  std::vector<double> future(table.regimes * points);
  discounted_expectation(table, discount, next_values, future.data());
  with_fixed_size(table.corners, [&](auto fixed) {
    for_each_block(table, [&](Index regime, Index begin, Index end) {
      const double fresh = rate, kept = 1 - rate;
      for (Index point = begin; point < end; ++point) {
        const Index at = regime * points + point;
        double* row = q + at * controls;
        double least = kInfinity;
        for_each_target<fixed>(table, table.entry(time, regime, point, 0), controls, &future[regime * points],
                               [&](Index control, double target) {
                                 const double updated = kept * row[control] + fresh * target;
                                 row[control] = updated;
                                 least = std::min(least, updated);
                               });
        values[at] = least;
        if (best) best[at] = static_cast<std::int32_t>(std::find(row, row + controls - 1, least) - row);
      }
    });
  });
}

void evaluate_controls(const Table& table, double discount, const std::int32_t* best, Index sweeps,
                       double span, double* values) {
  constexpr Index kSweepsPerCheck = 8;
  const ChosenEntries chosen(table, best);
  const Index points = table.points, rows = table.regimes * points;
  std::vector<double> future(rows), before(rows);
  for (Index sweep = 1; sweep <= sweeps; ++sweep) {
    const bool check = sweep % kSweepsPerCheck == 0;
    if (check) std::copy_n(values, rows, before.begin());
    discounted_expectation(table, discount, values, future.data());
    with_fixed_size(table.corners, [&](auto fixed) {
      for_each_block(chosen.table, [&](Index regime, Index begin, Index end) {
        double* out = values + regime * points + begin;
        for_each_target<fixed>(chosen.table, chosen.table.entry(0, regime, begin, 0), end - begin,
                               &future[regime * points], [&](Index i, double target) { out[i] = target; });
      });
    });
    if (!check) continue;
    double low = kInfinity, high = -kInfinity;
    for (Index row = 0; row < rows; ++row) {
      low = std::min(low, values[row] - before[row]);
      high = std::max(high, values[row] - before[row]);
    }
    if (high - low <= span) return;
    poll_interrupt();
  }
}

}  // namespace mfrl
