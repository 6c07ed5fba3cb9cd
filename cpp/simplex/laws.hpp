#pragma once

#include "support/types.hpp"

namespace mfrl {

// Whether every row is a law to the last few bits: no negative entry, no NaN, and a sum of 1.
bool are_exact_laws(const double* rows, Index count, Index width);

// Turns off-diagonal rates [batch, states, actions, states] into chances. False if, by more than `slack`, a
// rate is negative or the chance of staying is; or if a rate is not finite.
bool euler_step(const double* rates, Index batch, Index states, Index actions, double dt, double slack,
                double* out);

}  // namespace mfrl
