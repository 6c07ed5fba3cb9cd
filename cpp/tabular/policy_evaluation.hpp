#pragma once

#include "tabular/table.hpp"

namespace mfrl {

// Moves `values` [regime, point] toward the cost of the controls `best`, up to a constant. It stops once a
// sweep's changes span at most `goal`; while sweeps are cheap it goes on, down to `floor`.
void evaluate_controls(const Table& table, double discount, const std::int32_t* best, double goal,
                       double floor, double* values);

}  // namespace mfrl
