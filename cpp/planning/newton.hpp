// The blocks of Newton's equations on a whole flow. solvers/optimisers/newton.py has the programme.
#pragma once

#include "support/types.hpp"

namespace mfrl {

// A stage has count + states + 1 lines [states, actions]: its limits' rows, the next stage's balance, and the
// gradient.
struct Stages {
  Index steps, states, actions, count;
  const double* rows;      // [steps, count, states, actions]
  const double* onward;    // [steps - 1 or 1, states, states, actions]
  Index onward_stride;     // 0 if it is the same in every step.
  const double* gradient;  // [steps, states, actions]
  const double* room;      // The same.
  const double* ease;      // [steps, states]

  // Writes each line's `means` over a state's actions [steps, lines, states], and the lines' inner products
  // `gram` [steps, lines, lines]. Most lines are 0 in most states, and cost nothing there.
  void condense(double* means, double* gram) const;
};

}  // namespace mfrl
