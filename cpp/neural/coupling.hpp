// The network by which a fitted model's chances follow the law. records/moves/network.py describes it.
#pragma once

#include "support/types.hpp"

namespace mfrl {

// The weights of L states with n = actions · width logits each, or the gradient in them.
template <class Number>
struct CouplingLayers {
  Number* hidden;  // [L, features + 1, units]
  Number* output;  // [L, features + units, n]
  Number* bias;    // [L, regimes, n]
  Number* pull;    // [L, 2, n], of the crowding where a move leads.
};

// B laws, their loads [B, shared + L] as multiples of the usual ones, and their regimes.
struct CouplingInputs {
  Index batch, size;
  const double* laws;
  const double* loads;
  const Index* regimes;
};

struct Coupling {
  static constexpr Index kShared = 3, kFeatures = kShared + 2, kUnits = 16, kInputs = kFeatures + kUnits;

  Index all_states, count, actions, width, regimes;
  const Index* states;   // [L]
  const Index* targets;  // [L, n]
  const double* usual;   // [all_states], the shares.
  CouplingLayers<const double> layers;

  // Writes those states' rows of `out` [B, all_states, n].
  void chances(const CouplingInputs& inputs, double* out) const;

  // Of minus the log-likelihood of the moves `counts` [B, L, n]: adds to `of_layers`, and writes the gradient
  // in the loads' logarithms.
  void gradient(const CouplingInputs& inputs, const double* counts, const CouplingLayers<double>& of_layers,
                double* of_loads) const;
};

}  // namespace mfrl
