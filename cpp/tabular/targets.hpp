#pragma once

#include <limits>

#include "simplex/locator.hpp"
#include "tabular/table.hpp"

namespace mfrl {

// The value of the cell that an entry leads to. Fixed is the table's number of corners, or 0 for any.
template <int Fixed>
inline double next_value(const Table& table, Index entry, const double* values) {
  const Index corners = Fixed ? Fixed : table.corners;
  return read_cell(values, table.vertices + entry * corners, table.fractions + entry * (corners - 1),
                   corners);
}

// The cost plus `future` at the next cell, averaged over the outcomes that start at `entry`.
template <int Fixed>
inline double expected_target(const Table& table, Index entry, const double* future) {
  if (table.outcomes == 1) return table.costs[entry] + next_value<Fixed>(table, entry, future);
  double sum = 0;
  for (Index z = 0; z < table.outcomes; ++z) {
    sum += table.outcome_probs[z] * (table.costs[entry + z] + next_value<Fixed>(table, entry + z, future));
  }
  return sum;
}

// future[r, point] = discount * E[values[next regime, point] | regime r].
inline void look_ahead(const Table& table, double discount, const double* values, Index point,
                       double* future) {
  const Index regimes = table.regimes, points = table.points;
  if (regimes == 1) {
    future[point] = discount * values[point];
    return;
  }
  for (Index from = 0; from < regimes; ++from) {
    double sum = 0;
    for (Index to = 0; to < regimes; ++to)
      sum += table.regime_matrix[from * regimes + to] * values[to * points + point];
    future[from * points + point] = discount * sum;
  }
}

// A row's first minimum and the least of its other entries, found without branches: they would be
// mispredicted.
struct RowMinimum {
  RowMinimum() = default;
  RowMinimum(const double* row, Index count) {
    for (Index i = 0; i < count; ++i) add(i, row[i]);
  }

  void add(Index at, double value) {
    index ^= (index ^ at) & -Index{value < least};
    runner_up = std::min(runner_up, std::max(least, value));
    least = std::min(least, value);
  }

  double least = std::numeric_limits<double>::infinity(), runner_up = least;
  Index index = 0;
};

}  // namespace mfrl
