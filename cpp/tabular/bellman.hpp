#pragma once

#include "tabular/table.hpp"

namespace mfrl {

// Moves q [regime, point, control] by `rate` toward the expected cost plus the discounted `next_values`
// [regime, point], and writes each row's minimum to `values` and its first minimiser to `best`, if given.
void bellman_update(const Table& table, Index time, double discount, double rate, const double* next_values,
                    double* q, double* values, std::int32_t* best);

}  // namespace mfrl
