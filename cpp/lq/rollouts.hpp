#pragma once

#include "support/random.hpp"

namespace mfrl {

// An LQ problem as its two halves: the deviation from the mean, then the mean. Each array is [2, ...].
struct LQSystem {
  Index state_dim, control_dim;
  const double *a, *b, *q, *r;
  const double *initial_root, *noise_root;  // Square roots of the covariances.
  const double* initial_mean;               // [state_dim]
  double discount;
  bool uniform_initial, uniform_noise;
};

// One discounted cost per episode; infinity where it overflows. `gains` is [episodes, 2, l, d], or with
// `shared_gains` one [2, l, d] for all. With 0 agents, one agent follows the exact mean.
void sample_costs(const LQSystem& system, const double* gains, bool shared_gains, Index episodes,
                  Index horizon, Index agents, Key key, double* costs);

// One episode's deviations [horizon + 1, max(agents, 1), d] and means [horizon + 1, d].
void sample_paths(const LQSystem& system, const double* gains, Index horizon, Index agents, Key key,
                  double* deviations, double* means);

}  // namespace mfrl
