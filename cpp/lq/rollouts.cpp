// Under u = -K (X - mean) - L mean, each particle's deviation moves by A - B K and the mean by its own closed
// loop, and the average of the particles' noise passes from the deviations to the mean.
#include "lq/rollouts.hpp"

#include <algorithm>
#include <limits>

#include "support/lanes.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

// From this many agents on, the lanes hold particles of one episode. Below it they hold four episodes.
constexpr Index kManyAgents = 32;
constexpr int kDeviation = 0, kMean = 1;

bool is_diagonal(const double* matrix, Index size) {
  for (Index at = 0; at < size * size; ++at) {
    if (matrix[at] != 0 && at % (size + 1) != 0) return false;
  }
  return true;
}

template <int Fixed>
class Rollout {
 public:
  // With `shrink` = sqrt(discount) it works on sqrt(discount)^t X, which cannot overflow while the cost is
  // finite.
  Rollout(const LQSystem& system, Index agents, double shrink)
      : system_(system),
        agents_(agents),
        wide_(agents >= kManyAgents),
        groups_(wide_ ? (agents + kLaneCount - 1) / kLaneCount : std::max<Index>(agents, 1)),
        shrink_(shrink),
        particles_(groups_ * dim()),
        mean_(dim()),
        shift_(dim()),
        gain_(system.control_dim * dim()),
        weighted_gain_(gain_.size()) {
    for (const int half : {kDeviation, kMean}) {
      loops_[half].resize(dim() * dim());
      weights_[half].resize(dim() * dim());
      diagonal_noise_[half] = is_diagonal(system.noise_root + half * dim() * dim(), dim());
    }
    for (int lane = 0; lane < kLaneCount; ++lane)
      last_present_[lane] = !wide_ || (groups_ - 1) * kLaneCount + lane < agents;
  }

  void set_gains(const double* const (&gains)[kLaneCount]) {
    const Index d = dim(), l = system_.control_dim;
    for (const int half : {kDeviation, kMean}) {
      const double *a = system_.a + half * d * d, *b = system_.b + half * d * l;
      const double *q = system_.q + half * d * d, *r = system_.r + half * l * l;
      for (Index at = 0; at < l * d; ++at) {
        for (int lane = 0; lane < kLaneCount; ++lane) gain_[at][lane] = gains[lane][half * l * d + at];
      }
      for (Index at = 0; at < l * d; ++at) {
        weighted_gain_[at] = Lanes{};
        for (Index k = 0; k < l; ++k) weighted_gain_[at] += r[at / d * l + k] * gain_[k * d + at % d];
      }
      for (Index i = 0; i < d; ++i) {
        for (Index j = 0; j < d; ++j) {
          Lanes loop = Lanes{} + a[i * d + j], weight = Lanes{} + q[i * d + j];
          for (Index k = 0; k < l; ++k) {
            loop -= b[i * l + k] * gain_[k * d + j];
            weight += gain_[k * d + i] * weighted_gain_[k * d + j];
          }
          loops_[half][i * d + j] = shrink_ * loop;
          weights_[half][i * d + j] = (i == j ? 1.0 : 2.0) * weight;  // Only the lower triangle is read.
        }
      }
    }
  }

  // Calls observe(t) at each time, and returns the total cost.
  template <class Observe>
  Lanes run(Key key, Index episode, Index horizon, Observe observe) {
    LaneStream stream(key, wide_ ? episode * kLaneCount : episode);
    LaneDraws noise(stream, system_.uniform_noise), other(stream, system_.uniform_initial);
    start(system_.uniform_initial == system_.uniform_noise ? noise : other);
    Lanes total{};
    double noise_scale = 1;
    for (Index t = 0; t < horizon; ++t) {
      observe(t);
      // The floor keeps clear of subnormal numbers, which are slow; what it adds is far below rounding.
      noise_scale = std::max(noise_scale * shrink_, 1e-140);
      total += step(noise, noise_scale);
    }
    observe(horizon);
    return total;
  }

  // The first episode's state.
  void write(double* deviations, double* mean) const {
    for (Index i = 0; i < dim(); ++i) {
      mean[i] = mean_[i][0];
      for (Index agent = 0; agent < std::max<Index>(agents_, 1); ++agent) {
        const Index group = wide_ ? agent / kLaneCount : agent;
        deviations[agent * dim() + i] =
            particles_[group * dim() + i][wide_ ? agent % kLaneCount : 0] - shift_[i][0];
      }
    }
  }

 private:
  Index dim() const { return Fixed ? Fixed : system_.state_dim; }
  auto vector() const { return scratch<Lanes, Fixed>(dim()); }

  // out += scale * root * draws. The mean's draws are the same in all lanes of one episode.
  [[gnu::always_inline]] void add_noise(int half, const double* roots, bool diagonal, LaneDraws& draws,
                                        double scale, Lanes* out) const {
    const Index d = dim();
    const double* root = roots + half * d * d;
    for (Index j = 0; j < d; ++j) {
      Lanes draw = scale * draws.next();
      if (half == kMean && wide_) draw = Lanes{} + draw[0];
      if (diagonal) {
        out[j] += root[j * d + j] * draw;
      } else {
        for (Index i = 0; i < d; ++i) out[i] += root[j * d + i] * draw;  // The root is symmetric.
      }
    }
  }

  // Moves x to `next` without noise, and returns its cost.
  [[gnu::always_inline]] Lanes advance(int half, const Lanes* x, Lanes* next) const {
    const Index d = dim();
    const Lanes *loop = loops_[half].data(), *weight = weights_[half].data();
    Lanes cost{};
#pragma GCC unroll 8
    for (Index i = 0; i < d; ++i) {
      Lanes moved = loop[i * d] * x[0], weighed = weight[i * d] * x[0];
      for (Index j = 1; j < d; ++j) moved += loop[i * d + j] * x[j];
      for (Index j = 1; j <= i; ++j) weighed += weight[i * d + j] * x[j];
      next[i] = moved;
      cost += weighed * x[i];
    }
    return cost;
  }

  Lanes average(Lanes sum) const {
    if (wide_) sum = Lanes{} + ((sum[0] + sum[1]) + (sum[2] + sum[3]));
    return sum / static_cast<double>(std::max<Index>(agents_, 1));
  }

  // Sets each group of particles by `update`, which returns its cost. Their average, the shift, moves to the
  // mean; it is taken off the particles when they are next read.
  template <class Update>
  Lanes sweep(Update update) {
    const Index d = dim();
    auto sum = vector(), next = vector();
    Lanes cost{};
    for (Index group = 0; group < groups_; ++group) {
      Lanes* particle = &particles_[group * d];
      Lanes own_cost = update(particle, next.data());
      if (group + 1 == groups_) {
        own_cost *= last_present_;
        for (Index i = 0; i < d; ++i) next[i] *= last_present_;
      }
      cost += own_cost;
      for (Index i = 0; i < d; ++i) sum[i] += particle[i] = next[i];
      if (--until_poll_ == 0) [[unlikely]] {
        until_poll_ = grain_for(d * d);
        poll_interrupt();
      }
    }
    for (Index i = 0; i < d; ++i) mean_[i] += shift_[i] = agents_ ? average(sum[i]) : Lanes{};
    return average(cost);
  }

  void start(LaneDraws& draws) {
    for (Index i = 0; i < dim(); ++i) mean_[i] = Lanes{} + system_.initial_mean[i];
    add_noise(kMean, system_.initial_root, false, draws, 1, mean_.data());
    sweep([&](const Lanes*, Lanes* next) {
      std::fill_n(next, dim(), Lanes{});
      add_noise(kDeviation, system_.initial_root, false, draws, 1, next);
      return Lanes{};
    });
  }

  Lanes step(LaneDraws& draws, double noise_scale) {
    auto x = vector();
    std::copy_n(mean_.begin(), dim(), x.begin());
    const Lanes mean_cost = advance(kMean, x.data(), mean_.data());
    add_noise(kMean, system_.noise_root, diagonal_noise_[kMean], draws, noise_scale, mean_.data());
    return mean_cost + sweep([&](const Lanes* particle, Lanes* next) {
             for (Index i = 0; i < dim(); ++i) x[i] = particle[i] - shift_[i];
             const Lanes cost = advance(kDeviation, x.data(), next);
             add_noise(kDeviation, system_.noise_root, diagonal_noise_[kDeviation], draws, noise_scale, next);
             return cost;
           });
  }

  const LQSystem system_;
  const Index agents_;
  const bool wide_;
  const Index groups_;
  const double shrink_;
  std::vector<Lanes> particles_, mean_, shift_, gain_, weighted_gain_, loops_[2], weights_[2];
  bool diagonal_noise_[2];
  Lanes last_present_;  // 0 for the lanes of the last group that hold no agent.
  Index until_poll_ = 1024;
};

}  // namespace

void sample_costs(const LQSystem& system, const double* gains, bool shared_gains, Index episodes,
                  Index horizon, Index agents, Key key, double* costs) {
  const Index d = system.state_dim, gain_stride = shared_gains ? 0 : 2 * system.control_dim * d;
  const Index at_once = agents >= kManyAgents ? 1 : kLaneCount;
  const Index work = std::min<Index>(horizon + 2, 65536) * std::min<Index>(agents + 2, 65536) * d;
  with_fixed_size<8>(d, [&](auto fixed) {
    parallel_for(episodes, at_once * grain_for(work), [&](Index begin, Index end) {
      Rollout<fixed> rollout(system, agents, std::sqrt(system.discount));
      for (Index first = begin; first < end; first += at_once) {
        const Index count = std::min(at_once, end - first);
        const double* own[kLaneCount];
        for (Index lane = 0; lane < kLaneCount; ++lane)
          own[lane] = gains + (first + std::min(lane, count - 1)) * gain_stride;
        if (first == begin || !shared_gains) rollout.set_gains(own);
        const Lanes total = rollout.run(key, first, horizon, [](Index) {});
        for (Index lane = 0; lane < count; ++lane) {
          costs[first + lane] =
              std::isfinite(total[lane]) ? total[lane] : std::numeric_limits<double>::infinity();
        }
      }
    });
  });
}

void sample_paths(const LQSystem& system, const double* gains, Index horizon, Index agents, Key key,
                  double* deviations, double* means) {
  const Index d = system.state_dim;
  Rollout<0> rollout(system, agents, 1);
  rollout.set_gains({gains, gains, gains, gains});
  rollout.run(key, 0, horizon, [&](Index t) {
    rollout.write(deviations + t * std::max<Index>(agents, 1) * d, means + t * d);
  });
}

}  // namespace mfrl
