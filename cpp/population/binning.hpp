#pragma once

#include "support/random.hpp"

namespace mfrl {

// A box cut into bins, numbered in row-major order. `edges` holds each axis's rising edges in turn.
struct Bins {
  const double* edges;
  const Index* counts;
  Index axes;

  Index size() const;
};

// Finds the bin of each of the particles [batch, count, axes], and their laws [batch, size]. A particle
// outside the box counts in the nearest bin.
void bin_particles(const Bins& bins, const double* particles, Index batch, Index count, Index* found,
                   double* laws);

// Draws each particle's action from the row of kernels [batch, states, actions] for its bin, and writes the
// joint laws [batch, states, actions].
void draw_actions(const Index* found, const double* kernels, Index batch, Index count, Index states,
                  Index actions, Key key, Index* drawn, double* joint);

}  // namespace mfrl
