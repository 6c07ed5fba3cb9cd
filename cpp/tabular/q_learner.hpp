#pragma once

#include <algorithm>
#include <cmath>

#include "support/random.hpp"
#include "tabular/rates.hpp"
#include "tabular/table.hpp"

namespace mfrl {

// A number that is walked linearly over the iterations; or that falls by the factor `decay`, down to `last`.
struct Schedule {
  double first, slope, decay, last;

  double at(Index iteration) const {
    const auto count = static_cast<double>(iteration);
    return decay == 1 ? first + slope * count : std::max(first * std::pow(decay, count), last);
  }
};

// Q updates on arrays that the caller owns. A row is one [time, regime, point].
struct QLearner {
  Index horizon;  // 0 for none; `values` then has one time, else horizon + 1
  Index regimes, points, controls;
  double discount;
  double* q;              // [row, control]
  std::uint32_t* visits;  // [row, control]; only the epsilon-greedy schemes count them
  double* values;         // [row]: the minimum of q
  std::int32_t* best;     // [row]: its first minimiser
  double* runners_up;     // [row]: a lower bound on q of the other controls
  bool rate_by_visits;
  PowerRate power_rate;
  Schedule rate, epsilon;
  Key key;

  // These run the iterations first, ..., first + count - 1 of a scheme on a table.
  void sync_full(const Table& table, Index first, Index count) const;
  void sync_sampled(const Table& table, bool greedy_only, Index first, Index count) const;
  void async_trajectory(const Table& table, Index episode_length, Index first, Index count) const;

  // Learns from a simulator's steps, in order. Step i left the pair (row, control) `pairs[i]` during
  // `iterations[i]`, and reached `laws[i]` in `layers[i]`, a [time, regime] of `next_values`.
  // `draws` pick the vertices that go to `next_points`.
  void learn_samples(const Grid& grid, bool use_nearest, const double* next_values, Index count,
                     const Index* pairs, const Index* iterations, const double* costs, const double* laws,
                     const Index* layers, const double* draws, Index* next_points) const;
};

}  // namespace mfrl
