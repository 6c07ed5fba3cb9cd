#pragma once

#include "support/types.hpp"

namespace mfrl {

// Whether every row is a law to the last few bits: no negative entry, no NaN, and a sum of 1.
bool are_exact_laws(const double* rows, Index count, Index width);

}  // namespace mfrl
