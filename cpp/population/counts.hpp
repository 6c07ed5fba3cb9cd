#pragma once

#include "support/moves.hpp"
#include "support/random.hpp"

namespace mfrl {

// Splits counts [batch, groups] by chances [batch, groups, width] into out [batch, groups, width].
void split_counts(const Index* counts, const double* chances, Index batch, Index groups, Index width, Key key,
                  Index* out);

// Moves the agents in counts [batch, states, actions] by the transition, into out [batch, states].
void move_counts(const Index* counts, const Moves& moves, Index batch, Index states, Key key, Index* out);

// The counts [batch, states] nearest to agents * laws.
void nearest_counts(const double* laws, Index batch, Index states, Index agents, Index* out);

}  // namespace mfrl
