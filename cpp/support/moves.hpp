#pragma once

#include "support/types.hpp"

namespace mfrl {

// A model's transition for a batch of laws. Each state and action has a row of chances.
struct Moves {
  Coefficients chances;
  Index actions, width;
  const std::int32_t* targets;  // The state that each chance leads to. Null: a row has one for every state.
  const Index* starts;          // Where each row starts, as in a CSR matrix. Null: rows have `width` entries.

  // Calls visit(next state, chance) along a row.
  template <class Visit>
  void for_each(Index item, Index state, Index action, Visit visit) const {
    const double* row = chances.at(item, state, action);
    const Index pair = state * actions + action;
    if (!targets) {
      for (Index j = 0; j < width; ++j) visit(j, row[j]);
    } else if (!starts) {
      for (Index j = 0; j < width; ++j) visit(Index{targets[pair * width + j]}, row[j]);
    } else {
      for (Index j = starts[pair]; j < starts[pair + 1]; ++j) visit(Index{targets[j]}, row[j]);
    }
  }

  // Calls body(rows), where rows(item, state, action, visit) is `for_each`, with a short width unrolled.
  template <class Body>
  void with_rows(Body body) const {
    with_fixed_size<5>(targets && !starts ? width : 0, [&](auto fixed) {
      body([own = *this](Index item, Index state, Index action, auto visit) {
        constexpr Index kWidth = decltype(fixed)::value;
        if constexpr (kWidth == 0) own.for_each(item, state, action, visit);
        const double* row = own.chances.at(item, state, action);
        for (Index j = 0; j < kWidth; ++j)
          visit(Index{own.targets[(state * own.actions + action) * kWidth + j]}, row[j]);
      });
    });
  }
};

}  // namespace mfrl
