// One step of a diffusion on a regular grid in one or two dimensions, as a Markov chain on the grid's nodes.
#pragma once

#include "support/types.hpp"

namespace mfrl {

// One axis of the grid. Its nodes are at the positions 0, 1, ..., count - 1, and its edges half a cell
// beyond.
struct DiffusionAxis {
  enum class Boundary : Index { kOpen, kReflect, kWrap };

  Index count;
  Boundary boundary;      // What happens to an agent who crosses an edge.
  Index radius;           // The noise moves an agent by at most this many nodes.
  double least_variance;  // A step has at least this variance, which is at most 1/4.
  // The mean and the variance of the next position, in cells, for each item of a batch, state and action.
  BroadcastView means, variances;

  // The number of nodes on this axis that one step can reach.
  Index width() const { return 2 * radius + 3; }
};

// The steps of `batch` · `states` · `actions` agents. A state is a node, numbered with the last axis fastest.
struct Diffusion {
  const DiffusionAxis* axes;
  Index dimensions, batch, states, actions;

  // The number of nodes that one step can reach.
  Index width() const { return axes[0].width() * (dimensions == 2 ? axes[1].width() : 1); }
};

// Writes each agent's next nodes and their probabilities, both as [batch, states, actions, width].
void diffusion_transitions(const Diffusion& diffusion, double* probabilities, std::int32_t* targets);

// Writes each agent's expectation of `values` [batch, states] at its next node, as [batch, states, actions].
void diffusion_expect(const Diffusion& diffusion, const double* values, double* out);

}  // namespace mfrl
