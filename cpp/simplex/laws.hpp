#pragma once

#include "support/types.hpp"

namespace mfrl {

// Whether every row is a law to the last few bits: no negative entry, no NaN, and a sum of 1.
bool are_exact_laws(const double* rows, Index count, Index width);

// Copies `count` rows to out, scaled to sum to 1. A row that is no law, up to `slack` in its sum and `dip` in
// an entry, becomes zeros and is marked in `faults`. Rows have `width` entries; or with `starts`, each block
// of `width` entries holds the `per_block` rows of a CSR matrix. Returns the number of faults.
Index normalise_rows(const double* rows, Index count, Index width, const Index* starts, Index per_block,
                     double slack, double dip, double* out, bool* faults);

// Turns off-diagonal rates [batch, states, actions, states] into chances. False if, by more than `slack`, a
// rate is negative or the chance of staying is; or if a rate is not finite.
bool euler_step(const double* rates, Index batch, Index states, Index actions, double dt, double slack,
                double* out);

}  // namespace mfrl
