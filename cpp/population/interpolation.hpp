#pragma once

#include "support/types.hpp"

namespace mfrl {

// The actions [batch, count, width] of particles [batch, count, dimensions], multilinear between those of the
// bins' centres, by_bin [batch, bins, width]. The line goes on to the outer edges, so a linear rule is exact
// inside them. The result is clipped to `low` and `high` [width].
void interpolate_actions(const double* edges, const Index* counts, Index dimensions, const double* particles,
                         Index batch, Index count, const double* by_bin, Index width, const double* low,
                         const double* high, double* out);

}  // namespace mfrl
