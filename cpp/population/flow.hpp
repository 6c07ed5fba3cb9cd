#pragma once

#include "support/moves.hpp"

namespace mfrl {

// The law [states] that follows the joint law [states, actions] under the transition's `item`.
void flow(const double* joint, const Moves& moves, Index item, Index states, double* next);

// The mean of `values` [states] over the next state, for each state and action, into out [states, actions].
void expect(const double* values, const Moves& moves, Index item, Index states, double* out);

}  // namespace mfrl
