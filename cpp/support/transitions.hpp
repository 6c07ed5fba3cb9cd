// A view of a model's transition probabilities P(next state | state, action), for each law of a batch.
//
// Each item of the batch, state and action has one row of probabilities. There are three layouts:
//
//     layout        probabilities                      targets                    starts
//     dense         [batch, states, actions, states]   null                       null
//     fixed width   [batch, states, actions, width]    [states, actions, width]   null
//     CSR           [batch, 1, 1, width]               [width]                    [states * actions + 1]
//
// The two sparse layouts list only the states that can be reached. All items share `starts`. They share
// `targets` too, unless those have a fixed width and a further first axis for the batch.
#pragma once

#include "support/types.hpp"

namespace mfrl {

struct Transitions {
  BroadcastView probabilities;
  Index actions;
  Index width;                  // The length of the last axis of `probabilities`.
  const std::int32_t* targets;  // The next state to which each probability belongs.
  const Index* starts;          // Where each row starts, as in a compressed sparse row (CSR) matrix.
  Index targets_per_item = 0;   // The distance between two items' targets, or 0 if all share them.

  // Calls visit(next state, probability) for each entry in the row of this item, state and action.
  template <class Visit>
  void for_each(Index item, Index state, Index action, Visit visit) const {
    const double* row = probabilities.at(item, state, action);
    const Index pair = state * actions + action;
    if (!targets) {
      for (Index j = 0; j < width; ++j) visit(j, row[j]);
    } else if (!starts) {
      const std::int32_t* next = targets + item * targets_per_item + pair * width;
      for (Index j = 0; j < width; ++j) visit(Index{next[j]}, row[j]);
    } else {
      for (Index j = starts[pair]; j < starts[pair + 1]; ++j) visit(Index{targets[j]}, row[j]);
    }
  }

  // Calls body(rows), where rows(item, state, action, visit) does the same as `for_each`. This form is for
  // hot loops: it tests for short rows of a fixed width only once, and unrolls the loop over them.
  template <class Body>
  void with_rows(Body body) const {
    with_fixed_size<5>(targets && !starts && !targets_per_item ? width : 0, [&](auto fixed) {
      body([copy = *this](Index item, Index state, Index action, auto visit) {
        constexpr Index kWidth = decltype(fixed)::value;
        if constexpr (kWidth == 0) copy.for_each(item, state, action, visit);
        const double* row = copy.probabilities.at(item, state, action);
        for (Index j = 0; j < kWidth; ++j)
          visit(Index{copy.targets[(state * copy.actions + action) * kWidth + j]}, row[j]);
      });
    });
  }
};

}  // namespace mfrl
