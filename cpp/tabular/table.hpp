#pragma once

#include "simplex/grid.hpp"
#include "support/moves.hpp"

namespace mfrl {

// The cost and the next cell of every [time, regime, point, control, outcome]. An outcome is one value
// of i.i.d. noise. A cell is as in simplex/locator.hpp: one vertex under the nearest projection, else S.
struct Table {
  Index times, regimes, points, controls, outcomes, corners;
  double* costs;
  std::int32_t* vertices;       // [..., corners]
  double* fractions;            // [..., corners - 1]
  const double* outcome_probs;  // [outcomes]
  const double* regime_matrix;  // [regimes, regimes]

  // The first entry of a point and control. A table with one time serves every time.
  Index entry(Index time, Index regime, Index point, Index control) const {
    return ((((times > 1 ? time : 0) * regimes + regime) * points + point) * controls + control) * outcomes;
  }
};

// The joint laws of `count` pairs (point, control), from the pair with index `first` on.
void joint_laws(const double* points, const double* kernels, Index controls, Index states, Index actions,
                Index first, Index count, double* out);

// Fills the entries first, first + outcomes, ... from one joint law each.
void fill_from_joint_laws(const Table& table, const Grid& grid, Index first, const double* joint, Index count,
                          const Moves& moves, Coefficients cost);

// The rows that a control can give to each group of states. A control's digits, in mixed radix with the last
// group fastest, pick one for each.
struct Choices {
  const double* rows;     // [..., actions]
  const Index* starts;    // [groups + 1], into the rows
  const Index* group_of;  // [states]
  Index groups;

  Index count(Index group) const { return starts[group + 1] - starts[group]; }
};

// The same from one state law per point, for every control.
void fill_from_state_laws(const Table& table, const Grid& grid, Index first, const double* laws, Index count,
                          const Choices& choices, const Moves& moves, Coefficients cost);

}  // namespace mfrl
