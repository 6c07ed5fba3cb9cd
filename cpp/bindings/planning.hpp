#pragma once

#include "bindings/arrays.hpp"
#include "planning/passes.hpp"

namespace mfrl::bindings {

using HeldPaths = Holding<Paths>;

}  // namespace mfrl::bindings
