#include "tabular/q_learner.hpp"

#include <algorithm>
#include <limits>
#include <numeric>

#include "simplex/locator.hpp"
#include "support/threads.hpp"
#include "tabular/bellman.hpp"

namespace mfrl {
namespace {

// Draws the outcome of i.i.d. noise and the next regime.
class NoiseSampler {
 public:
  explicit NoiseSampler(const Table& table)
      : outcomes_(table.outcomes), regimes_(table.regimes), sums_(outcomes_ + regimes_ * regimes_) {
    std::partial_sum(table.outcome_probs, table.outcome_probs + outcomes_, sums_.data());
    for (Index at = 0; at < regimes_ * regimes_; at += regimes_) {
      std::partial_sum(table.regime_matrix + at, table.regime_matrix + at + regimes_, &sums_[outcomes_ + at]);
    }
  }

  Index outcome(Stream& stream) const { return stream.pick(sums_.data(), outcomes_); }
  Index next_regime(Stream& stream, Index regime) const {
    return stream.pick(&sums_[outcomes_ + regime * regimes_], regimes_);
  }

 private:
  Index outcomes_, regimes_;
  std::vector<double> sums_;
};

Index times(const QLearner& learner) { return std::max<Index>(learner.horizon, 1); }
Index next_time(const QLearner& learner, Index time) { return learner.horizon ? time + 1 : 0; }

double sweep_rate(const QLearner& learner, Index iteration) {
  constexpr Index kMostVisits = std::numeric_limits<std::uint32_t>::max();
  if (!learner.rate_by_visits) return learner.rate.at(iteration);
  return learner.power_rate(static_cast<std::uint32_t>(std::min(iteration, kMostVisits)));
}

inline void refresh(const QLearner& learner, Index row) {
  const double* q = learner.q + row * learner.controls;
  double least = q[0];
  Index best = 0;
  for (Index control = 1; control < learner.controls; ++control) {
    best = q[control] < least ? control : best;
    least = std::min(least, q[control]);
  }
  learner.values[row] = least;
  learner.best[row] = static_cast<std::int32_t>(best);
}

inline void update(const QLearner& learner, Index row, Index control, double target, double scheduled_rate) {
  const Index pair = row * learner.controls + control;
  double rate = scheduled_rate;
  if (learner.rate_by_visits) {
    const std::uint32_t visits = learner.visits[pair];
    rate = learner.power_rate(visits);
    learner.visits[pair] = visits + (visits != std::numeric_limits<std::uint32_t>::max());
  }
  learner.q[pair] += rate * (target - learner.q[pair]);
  refresh(learner, row);
}

// One draw decides both whether to explore (its high half) and how (its low half).
inline Index epsilon_greedy(const QLearner& learner, Index row, double epsilon, Stream& stream) {
  const std::uint64_t bits = stream.bits();
  const auto any = static_cast<Index>(((bits & 0xffffffff) * learner.controls) >> 32);
  const Index explores = -Index{static_cast<Index>(bits >> 32) < static_cast<Index>(epsilon * 0x1p32)};
  return (any & explores) | (learner.best[row] & ~explores);
}

template <int Fixed>
inline double target_of(const Table& table, Index entry, double discount, const double* values) {
  const Index corners = Fixed ? Fixed : table.corners;
  return table.costs[entry] + discount * read_cell(values, table.vertices + entry * corners,
                                                   table.fractions + entry * (corners - 1), corners);
}

template <int Fixed>
void run_episode(const QLearner& learner, const Table& table, const NoiseSampler& noise, Index length,
                 Index iteration) {
  const Index corners = Fixed ? Fixed : table.corners, regimes = learner.regimes, points = learner.points;
  const double rate = learner.rate.at(iteration), epsilon = learner.epsilon.at(iteration);
  Stream stream(subkey(learner.key, iteration));
  Index time = stream.below(times(learner)), regime = stream.below(regimes), point = stream.below(points);
  if (learner.horizon) length = std::min(length, learner.horizon - time);
  for (Index step = 1; step <= length; ++step) {
    const Index row = (time * regimes + regime) * points + point;
    const Index control = epsilon_greedy(learner, row, epsilon, stream);
    const Index entry = table.entry(time, regime, point, control) + noise.outcome(stream);
    time = next_time(learner, time);
    regime = noise.next_regime(stream, regime);
    point = draw_vertex(table.vertices + entry * corners, table.fractions + entry * (corners - 1), corners,
                        corners > 1 ? stream.uniform() : 0);
    const double* next_values = learner.values + (time * regimes + regime) * points;
    update(learner, row, control, target_of<Fixed>(table, entry, learner.discount, next_values), rate);
    if (step % 4096 == 0) poll_interrupt();
  }
}

}  // namespace

void QLearner::sync_full(const Table& table, Index first, Index count) const {
  const Index layer = regimes * points;
  for (Index iteration = first; iteration < first + count; ++iteration) {
    // Going forward in time, each layer reads values that this iteration has not yet touched.
    for (Index time = 0; time < times(*this); ++time) {
      bellman_update(table, time, discount, sweep_rate(*this, iteration),
                     values + next_time(*this, time) * layer, q + time * layer * controls,
                     values + time * layer, nullptr);
      poll_interrupt();
    }
  }
}

void QLearner::sync_sampled(const Table& table, bool greedy_only, Index first, Index count) const {
  const NoiseSampler noise(table);
  const Index rows = times(*this) * regimes * points;
  std::vector<double> old_values(rows + (horizon ? regimes * points : 0));
  for (Index iteration = first; iteration < first + count; ++iteration) {
    std::copy_n(values, old_values.size(), old_values.begin());
    const double step = sweep_rate(*this, iteration), exploration = epsilon.at(iteration);
    with_fixed_size(table.corners, [&](auto fixed) {
      parallel_for(rows, grain_for(greedy_only ? controls + 8 : 4 * controls), [&](Index begin, Index end) {
        Stream stream(subkey(subkey(key, iteration), begin));
        Index point = begin % points, regime = begin / points % regimes, time = begin / points / regimes;
        for (Index row = begin; row < end; ++row) {
          const auto sample = [&](Index control) {
            const Index entry = table.entry(time, regime, point, control) + noise.outcome(stream);
            const Index layer = next_time(*this, time) * regimes + noise.next_regime(stream, regime);
            return target_of<fixed>(table, entry, discount, &old_values[layer * points]);
          };
          if (greedy_only) {
            const Index control = epsilon_greedy(*this, row, exploration, stream);
            update(*this, row, control, sample(control), step);
          } else {
            double* cells = q + row * controls;
            for (Index c = 0; c < controls; ++c) cells[c] += step * (sample(c) - cells[c]);
            refresh(*this, row);
          }
          if (++point < points) continue;
          point = 0;
          if (++regime == regimes) regime = 0, ++time;
        }
      });
    });
    poll_interrupt();
  }
}

void QLearner::async_trajectory(const Table& table, Index episode_length, Index first, Index count) const {
  const NoiseSampler noise(table);
  with_fixed_size(table.corners, [&](auto fixed) {
    for (Index iteration = first; iteration < first + count; ++iteration) {
      run_episode<fixed>(*this, table, noise, episode_length, iteration);
      if (iteration % 64 == 0) poll_interrupt();
    }
  });
}

void QLearner::learn_samples(const Grid& grid, bool use_nearest, const double* next_values, Index count,
                             const Index* pairs, const Index* iterations, const double* costs,
                             const double* laws, const Index* layers, const double* draws,
                             Index* next_points) const {
  with_fixed_size(grid.states(), [&](auto fixed) {
    Locator<fixed> locator(grid);
    const Index states = locator.states(), corners = use_nearest ? 1 : states;
    auto vertices = scratch<Index, fixed>(states);
    auto fractions = scratch<double, fixed>(states);
    for (Index i = 0; i < count; ++i) {
      locator.project(laws + i * states, use_nearest, vertices.data(), fractions.data());
      const double future =
          read_cell(next_values + layers[i] * points, vertices.data(), fractions.data(), corners);
      update(*this, pairs[i] / controls, pairs[i] % controls, costs[i] + discount * future,
             rate.at(iterations[i]));
      next_points[i] = draw_vertex(vertices.data(), fractions.data(), corners, draws[i]);
      if (i % 256 == 0) poll_interrupt();
    }
  });
}

}  // namespace mfrl
