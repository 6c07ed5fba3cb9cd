#pragma once

#include "support/random.hpp"

namespace mfrl {

// An exact binomial draw, in a time that is bounded whatever the number of trials.
Index binomial(Stream& stream, Index trials, double chance);

}  // namespace mfrl
