// The flow of a batch of paths forwards, and its adjoint backwards.
#pragma once

#include "planning/effect.hpp"

namespace mfrl {

struct Paths;

// A policy that sets each step's kernels from its laws.
class Feedback {
 public:
  virtual ~Feedback() = default;
  virtual void act(const Paths& paths, Index t) = 0;
  // Once step t has its Hamiltonian and adjoint: adds to the adjoint what passes through the policy.
  virtual void pull_back(const Paths& paths, Index t) = 0;
};

// The transitions at laws near those of the paths, and how to read them.
struct Probed {
  Moves moves;
  Features features;
  Spacing spacing;
};

// Views of the caller's arrays. An item is a pair (t, path), in that order.
struct Paths {
  Index steps, batch, states, actions;
  double discount;
  const double* everyone;  // [states, actions], 0 where an action is forbidden
  double* laws;            // [steps + 1, batch, states]
  double* kernels;         // [steps, batch, states, actions]
  double* joint;           // The same; null unless the model sees the joint law.
  double* costs;           // The same: an agent's own.
  double* effects;         // [steps, batch, the size of the law that the model sees]
  double* hamiltonian;     // [steps, batch, states, actions]
  double* adjoint;         // [steps + 1, batch, states]
  Feedback* feedback;

  Index pairs() const { return states * actions; }

  // Completes step t, whose laws are known: the feedback's kernels, and the joint laws.
  void prepare(Index t) const;

  // Moves on from each of the prepared steps first, ..., last - 1. The transitions' items count from `first`.
  void forward(Index first, Index last, const Moves& moves) const;

  // Stores the own costs of `count` items from `first` on, and writes the population's cost of each.
  void charge(Index first, Index count, const Coefficients& own, double* totals) const;

  // Does the steps last - 1, ..., first. With `probed`, the effect through the transition is added to
  // `effects`. `best` takes each state's cheapest action in place of its kernel. Returns the earliest step
  // that is done: it stops before a step whose changes the features do not explain.
  Index backward(Index first, Index last, const Moves& moves, const Probed* probed, bool best) const;
};

// An item's mass in each group of states [groups], and the Hamiltonian's mean over the group [groups,
// actions].
void pool_by_group(const Paths& paths, Index item, const Index* group_of, Index groups, double* mass,
                   double* hamiltonian);

}  // namespace mfrl
