#pragma once

#include <algorithm>
#include <cmath>

#include "support/types.hpp"

namespace mfrl {

// A network's five rows of parameters, which the caller owns.
struct Trainee {
  float *live, *target, *mean, *square, *gradient;  // `mean` and `square` are Adam's moments.
};

// Adam's step number `step`, counted from 1.
inline void adam_step(const Trainee& network, Index size, float rate, Index step) {
  const auto count = static_cast<double>(step);
  const auto spread_scale = static_cast<float>(1 / std::sqrt(1 - std::pow(0.999, count)));
  const auto step_size = static_cast<float>(rate / (1 - std::pow(0.9, count)));
  float* __restrict live = network.live, * __restrict mean = network.mean, * __restrict square = network.square;
  const float* __restrict gradient = network.gradient;
  for (Index i = 0; i < size; ++i) {
    // The tiny term and the floor keep a dead unit's arithmetic clear of subnormal numbers, which are slow.
    const float slope = gradient[i] + 1e-17f;
    mean[i] += 0.1f * (slope - mean[i]);
    square[i] = std::max(square[i] + 0.001f * (slope * slope - square[i]), 1e-33f);
    live[i] -= step_size * mean[i] / (std::sqrt(square[i]) * spread_scale + 1e-8f);
  }
}

inline void move_target(const Trainee& network, Index size, float rate) {
  for (Index i = 0; i < size; ++i) network.target[i] += rate * (network.live[i] - network.target[i]);
}

}  // namespace mfrl
