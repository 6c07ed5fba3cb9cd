#include "tabular/q_learner.hpp"

#include <algorithm>
#include <limits>
#include <numeric>

#include "support/threads.hpp"
#include "tabular/bellman.hpp"
#include "tabular/targets.hpp"

namespace mfrl {
namespace {

constexpr Index kBlock = 128;  // The rows that a sweep takes at once.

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
  const RowMinimum minimum(learner.q + row * learner.controls, learner.controls);
  learner.values[row] = minimum.least;
  learner.runners_up[row] = minimum.runner_up;
  learner.best[row] = static_cast<std::int32_t>(minimum.index);
}

inline double move_toward(const QLearner& learner, Index pair, double target, double scheduled_rate) {
  double rate = scheduled_rate;
  if (learner.rate_by_visits) {
    const std::uint32_t visits = learner.visits[pair];
    rate = learner.power_rate(visits);
    learner.visits[pair] = visits + (visits != std::numeric_limits<std::uint32_t>::max());
  }
  return learner.q[pair] += rate * (target - learner.q[pair]);
}

inline void update(const QLearner& learner, Index row, Index control, double target, double scheduled_rate) {
  const double updated = move_toward(learner, row * learner.controls + control, target, scheduled_rate);
  // Most updates leave the best control in place, and two comparisons show it. Selecting by index
  // avoids a branch on whether the control was the best, which cannot be predicted.
  const bool was_best = control == learner.best[row];
  const double before = learner.values[row];
  const double least[2] = {before, updated};
  const double others[2] = {std::min(learner.runners_up[row], updated), learner.runners_up[row]};
  learner.values[row] = least[was_best];
  learner.runners_up[row] = others[was_best];
  // Ties are common, as controls that differ only in an empty state are equal. The first of them stays best.
  const bool has_lost[2] = {
      static_cast<bool>((updated < before) | ((updated == before) & (control < learner.best[row]))),
      static_cast<bool>((updated > before) & (updated >= others[1]))};
  if (has_lost[was_best]) refresh(learner, row);
}

// The comparisons of `update`, for many rows. The flags are doubles, as the loop then runs in vectors.
[[gnu::noinline]] bool compare_with_best(Index rows, const std::int32_t* controls, const double* updated,
                                         const std::int32_t* best, double* __restrict least,
                                         double* __restrict others, double* __restrict has_lost) {
  std::uint64_t any = 0;
  for (Index i = 0; i < rows; ++i) {
    const double past_best = controls[i] - best[i], now = updated[i], before = least[i],
                 runner_up = others[i];
    const double has_risen = (now > before) & (now >= runner_up) ? 1.0 : 0.0;
    const double has_passed = (now < before) | ((now == before) & (past_best < 0)) ? 1.0 : 0.0;
    const double lower = now < runner_up ? now : runner_up;
    least[i] = past_best == 0 ? now : before;
    others[i] = past_best == 0 ? runner_up : lower;
    has_lost[i] = past_best == 0 ? has_risen : has_passed;
    any |= std::bit_cast<std::uint64_t>(has_lost[i]);
  }
  return any != 0;
}

// A random control, or -1 for the greedy one. The high half of one draw says which, and the low half picks.
inline std::int32_t exploration_of(std::uint64_t bits, std::uint32_t controls, double epsilon) {
  const auto any = static_cast<std::int32_t>(((bits & 0xffffffff) * controls) >> 32);
  return any | -std::int32_t{static_cast<Index>(bits >> 32) >= static_cast<Index>(epsilon * 0x1p32)};
}

inline Index control_at(const QLearner& learner, Index row, Index exploration) {
  const Index greedy = exploration >> 63;
  return (exploration & ~greedy) | (learner.best[row] & greedy);
}

template <int Fixed>
inline double target_of(const Table& table, Index entry, double discount, const double* values) {
  return table.costs[entry] + discount * next_value<Fixed>(table, entry, values);
}

// The next two stand alone, so that the first runs in vectors and the second in registers.
[[gnu::noinline]] void draw_controls(Index rows, std::uint32_t count, double epsilon,
                                     const std::int32_t* best, Stream& shared_stream,
                                     std::int32_t* __restrict controls) {
  Stream stream = shared_stream;
  std::uint64_t bits[kBlock];
  for (Index i = 0; i < rows; ++i) bits[i] = stream.bits();
  shared_stream = stream;
  for (Index i = 0; i < rows; ++i) {
    const std::int32_t greedy = best[i], any = exploration_of(bits[i], count, epsilon);
    controls[i] = any < 0 ? greedy : any;
  }
}

// For a problem without noise and horizon, and a scheduled rate.
template <int Fixed>
[[gnu::noinline]] void move_plainly(const Table table, Index first, Index rows, const std::int32_t* controls,
                                    double discount, double rate, const double* values, double* q,
                                    double* updated) {
  for (Index i = 0, start = first * table.controls; i < rows; ++i, start += table.controls) {
    const Index pair = start + controls[i];
    updated[i] = q[pair] += rate * (target_of<Fixed>(table, pair, discount, values) - q[pair]);
  }
}

// Sampled updates of a block of rows that share a time and a regime, toward the values before the sweep.
template <int Fixed>
struct Sweep {
  // Copies, which the compiler can keep in registers.
  const QLearner learner;
  const Table table;
  const NoiseSampler& noise;
  const double* old_values;
  Stream stream;

  // Gives a function that draws a target for a pair, counted from the block's first.
  auto targets_from(Index row) {
    const Index layer = row / learner.points, time = layer / learner.regimes,
                regime = layer % learner.regimes;
    const Index first = table.entry(time, regime, row % learner.points, 0);
    const double* next_values = old_values + next_time(learner, time) * learner.regimes * learner.points;
    const bool has_noise = learner.regimes * table.outcomes > 1;
    return [=, this](Index pair) {
      if (!has_noise) return target_of<Fixed>(table, first + pair, learner.discount, next_values);
      const Index entry = first + pair * table.outcomes + noise.outcome(stream);
      return target_of<Fixed>(table, entry, learner.discount,
                              next_values + noise.next_regime(stream, regime) * learner.points);
    };
  }

  void update_all(Index first, Index size, double rate) {
    const auto target = targets_from(first);
    double* cells = learner.q + first * learner.controls;
    for (Index i = 0, pair = 0; i < size; ++i) {
      for (Index c = 0; c < learner.controls; ++c, ++pair) cells[pair] += rate * (target(pair) - cells[pair]);
      refresh(learner, first + i);
    }
  }

  // As `update`, but stage by stage: waits for memory then overlap, and the comparisons run in vectors.
  void update_one_control(Index first, Index size, double rate, double epsilon) {
    const auto target = targets_from(first);
    const Index width = learner.controls;
    std::int32_t controls[kBlock];
    double updated[kBlock], has_lost[kBlock];
    draw_controls(size, width, epsilon, learner.best + first, stream, controls);
    if (learner.horizon == 0 && learner.regimes * table.outcomes == 1 && !learner.rate_by_visits) {
      move_plainly<Fixed>(table, first, size, controls, learner.discount, rate, old_values, learner.q,
                          updated);
    } else {
      for (Index i = 0; i < size; ++i)
        updated[i] =
            move_toward(learner, (first + i) * width + controls[i], target(i * width + controls[i]), rate);
    }
    if (!compare_with_best(size, controls, updated, learner.best + first, learner.values + first,
                           learner.runners_up + first, has_lost))
      return;
    for (Index i = 0; i < size; ++i) {
      if (has_lost[i] > 0) refresh(learner, first + i);
    }
  }
};

// Runs episodes strictly one after another. Each step waits for memory that the step before points to, so
// the next few episodes are first scouted side by side: that makes their draws and fetches what they will
// need. `Plain` is for a problem without noise and horizon, whose steps all use one layer.
template <int Fixed, bool Plain>
class Trajectories {
 public:
  Trajectories(const QLearner& learner, const Table& table, Index length)
      : learner_(learner), table_(table), noise_(table), length_(length) {}

  void run(Index first, Index count) {
    // An episode longer than the stretch that is scouted must finish before the next one starts.
    const Index wave = length_ <= kStretch ? kWave : 1;
    for (Index begin = first; begin < first + count; begin += wave) {
      const Index size = std::min(wave, first + count - begin);
      for (Index i = 0; i < size; ++i) start(episodes_[i], begin + i);
      do {
        scout(size);
        for (Index i = 0; i < size; ++i) learn(episodes_[i], learner_.rate.at(begin + i));
        if (++stretches_ % 64 == 0) poll_interrupt();
      } while (episodes_[0].steps_left > 0);
    }
  }

 private:
  static constexpr Index kWave = 8, kStretch = 64;

  // All of a step that depends on neither Q nor the point.
  struct Step {
    Index first_row, first_entry, next_first_row, exploration;
    double vertex_draw;
    Index scouted_entry, scouted_point;  // Where the scout went from here.
  };

  struct Episode {
    Stream stream{0};
    double epsilon;
    Index time, regime, point, steps_left, steps_drawn;
    Step steps[kStretch];
  };

  void start(Episode& episode, Index iteration) const {
    episode.stream = Stream(subkey(learner_.key, iteration));
    episode.epsilon = learner_.epsilon.at(iteration);
    episode.time = learner_.horizon ? episode.stream.below(learner_.horizon) : 0;
    episode.regime = learner_.regimes > 1 ? episode.stream.below(learner_.regimes) : 0;
    episode.point = episode.stream.below(learner_.points);
    episode.steps_left = learner_.horizon ? std::min(length_, learner_.horizon - episode.time) : length_;
  }

  void draw(Episode& episode) const {
    Stream stream = episode.stream;
    Index time = episode.time, regime = episode.regime;
    const Index count = std::min(episode.steps_left, kStretch), regimes = learner_.regimes,
                points = learner_.points;
    for (Index i = 0; i < count; ++i) {
      Step& step = episode.steps[i];
      step.exploration = exploration_of(stream.bits(), learner_.controls, episode.epsilon);
      step.vertex_draw = Fixed == 1 ? 0 : stream.uniform();
      if (Plain) continue;
      step.first_row = (time * regimes + regime) * points;
      step.first_entry = table_.entry(time, regime, 0, 0) + noise_.outcome(stream);
      time = next_time(learner_, time);
      regime = noise_.next_regime(stream, regime);
      step.next_first_row = (time * regimes + regime) * points;
    }
    episode.stream = stream, episode.time = time, episode.regime = regime;
    episode.steps_drawn = count, episode.steps_left -= count;
  }

  Index corners() const { return Fixed ? Fixed : table_.corners; }

  Index entry_of(const Step& step, Index point, Index control) const {
    const Index pair = point * learner_.controls + control;
    return Plain ? pair : step.first_entry + pair * table_.outcomes;
  }

  static Index row_of(const Step& step, Index point) { return Plain ? point : step.first_row + point; }

  Index next_point(const Step& step, Index entry) const {
    return draw_vertex(table_.vertices + entry * corners(), table_.fractions + entry * (corners() - 1),
                       corners(), step.vertex_draw);
  }

  void scout(Index size) {
    for (Index i = 0; i < size; ++i) draw(episodes_[i]);
    for (Index at = 0; at <= std::min(length_, kStretch); ++at) {
      for (Index i = 0; i < size; ++i) {
        Episode& episode = episodes_[i];
        if (at > episode.steps_drawn) continue;
        Index point = episode.point;
        if (at > 0) {
          Step& last = episode.steps[at - 1];
          point = last.scouted_point = next_point(last, last.scouted_entry);
        }
        if (at == episode.steps_drawn) continue;
        Step& step = episode.steps[at];
        const Index row = row_of(step, point), control = control_at(learner_, row, step.exploration);
        const Index entry = step.scouted_entry = entry_of(step, point, control);
        __builtin_prefetch(table_.vertices + entry * corners());
        __builtin_prefetch(table_.fractions + entry * (corners() - 1));
        __builtin_prefetch(table_.costs + entry);
        __builtin_prefetch(learner_.q + row * learner_.controls + control);
        __builtin_prefetch(learner_.visits + row * learner_.controls + control);
      }
    }
  }

  void learn(Episode& episode, double rate) const {
    Index point = episode.point;
    for (Index at = 0; at < episode.steps_drawn; ++at) {
      const Step& step = episode.steps[at];
      const Index row = row_of(step, point), control = control_at(learner_, row, step.exploration);
      const Index entry = entry_of(step, point, control);
      // The scout was right unless a best control has changed since. Then the next step need not wait.
      point = step.scouted_point;
      if (entry != step.scouted_entry) [[unlikely]]
        point = next_point(step, entry);
      const double* next_values = learner_.values + (Plain ? 0 : step.next_first_row);
      update(learner_, row, control, target_of<Fixed>(table_, entry, learner_.discount, next_values), rate);
    }
    episode.point = point;
  }

  const QLearner learner_;
  const Table table_;
  const NoiseSampler noise_;
  const Index length_;
  Index stretches_ = 0;
  Episode episodes_[kWave];
};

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
  const Index layers = times(*this) * regimes;
  std::vector<double> old_values((layers + (horizon ? regimes : 0)) * points);
  for (Index iteration = first; iteration < first + count; ++iteration) {
    std::copy_n(values, old_values.size(), old_values.begin());
    const double step = sweep_rate(*this, iteration), exploration = epsilon.at(iteration);
    with_fixed_size(table.corners, [&](auto fixed) {
      const auto sweep = [&](Index begin, Index end) {
        Sweep<fixed> rows{*this, table, noise, old_values.data(),
                          Stream(subkey(subkey(key, iteration), begin))};
        for (Index row = begin, size; row < end; row += size) {
          size = std::min({kBlock, end - row, points - row % points});
          greedy_only ? rows.update_one_control(row, size, step, exploration)
                      : rows.update_all(row, size, step);
        }
      };
      parallel_for(layers * points, grain_for(greedy_only ? controls + 8 : 4 * controls), sweep);
    });
    poll_interrupt();
  }
}

void QLearner::async_trajectory(const Table& table, Index episode_length, Index first, Index count) const {
  with_fixed_size<5>(table.corners, [&](auto fixed) {
    if (horizon == 0 && regimes * table.outcomes == 1) {
      Trajectories<fixed, true>(*this, table, episode_length).run(first, count);
    } else {
      Trajectories<fixed, false>(*this, table, episode_length).run(first, count);
    }
  });
}

void QLearner::learn_samples(const Grid& grid, bool use_nearest, const double* next_values, Index count,
                             const Index* pairs, const Index* iterations, const double* costs,
                             const double* laws, const Index* layers, const double* draws,
                             Index* next_points) const {
  const Index corners = use_nearest ? 1 : grid.states();
  for_each_cell(
      grid, use_nearest, laws, 0, count, [&](Index i, const Index* vertices, const double* fractions) {
        const double future = read_cell(next_values + layers[i] * points, vertices, fractions, corners);
        update(*this, pairs[i] / controls, pairs[i] % controls, costs[i] + discount * future,
               rate.at(iterations[i]));
        next_points[i] = draw_vertex(vertices, fractions, corners, draws[i]);
        if (i % 256 == 0) poll_interrupt();
      });
}

}  // namespace mfrl
