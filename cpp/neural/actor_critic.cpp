#include "neural/actor_critic.hpp"

#include <Eigen/Core>
#include <algorithm>
#include <limits>

#include "neural/adam.hpp"
#include "support/products.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

// Eigen treats the unaligned ends of a map with scalar code, whose exp rounds differently. Fixed blocks
// keep the bits independent of the address.
void exponentiate(float* values, Index count) {
  using Block = Eigen::Array<float, 8, 1>;
  for (Index at = 0; at < count; at += 8) {
    Block block = Block::Zero();
    const Index size = std::min<Index>(8, count - at);
    size == 8 ? std::copy_n(values + at, 8, block.data()) : std::copy_n(values + at, size, block.data());
    block = block.exp();
    size == 8 ? std::copy_n(block.data(), 8, values + at) : std::copy_n(block.data(), size, values + at);
  }
}

}  // namespace

ActorCritic::ActorCritic(const Architecture& actor, const Architecture& critic,
                         const ActorCriticSettings& settings, Trainee actor_parameters,
                         std::vector<Trainee> critic_parameters)
    : settings_(settings),
      observed_(actor.sizes.front()),
      entries_(settings.states * settings.actions),
      width_(2 * (observed_ + settings.states) + entries_ + 2),
      actor_size_(actor.parameter_count()),
      critic_size_(critic.parameter_count()),
      actor_(actor_parameters),
      critics_(std::move(critic_parameters)),
      actor_pass_(actor, settings.batch),
      critic_pass_(critic, settings.batch),
      gathered_(width_ * settings.batch),
      batch_(gathered_.size()),
      kernel_(entries_ * settings.batch),
      targets_(settings.batch),
      sums_(settings.batch) {}

void ActorCritic::load(const float* buffer, const Index* rows) {
  for (Index i = 0; i < settings_.batch; ++i)
    std::copy_n(buffer + rows[i] * width_, width_, &gathered_[i * width_]);
  transpose<float>(settings_.batch, width_, {gathered_.data(), width_}, {batch_.data(), settings_.batch});
}

// Leaves the softmax of each state's logits in kernel_, and returns the logits.
const float* ActorCritic::act(const float* parameters, const float* observation) {
  const Index batch = settings_.batch, per_state = settings_.actions * batch;
  std::copy_n(observation, observed_ * batch, actor_pass_.input());
  const float* logits = actor_pass_.forward(parameters);
  float* sums = sums_.data();
  for (Index state = 0; state < settings_.states; ++state) {
    const float* own = logits + settings_.leaders[state] * per_state;
    float* kernel = kernel_.data() + state * per_state;
    const auto for_each_entry = [&](bool allowed, auto visit) {
      for (Index a = 0; a < settings_.actions; ++a) {
        if (settings_.allowed[state * settings_.actions + a] != allowed) continue;
        for (Index i = 0; i < batch; ++i) visit(a * batch + i, i);
      }
    };
    std::fill_n(sums, batch, std::numeric_limits<float>::lowest());
    for_each_entry(true, [&](Index at, Index i) { sums[i] = std::max(sums[i], own[at]); });
    for_each_entry(true, [&](Index at, Index i) { kernel[at] = std::max(own[at] - sums[i], -30.0f); });
    exponentiate(kernel, per_state);
    for_each_entry(false, [&](Index at, Index) { kernel[at] = 0; });
    std::fill_n(sums, batch, 0.0f);
    for_each_entry(true, [&](Index at, Index i) { sums[i] += kernel[at]; });
    for_each_entry(true, [&](Index at, Index i) { kernel[at] /= sums[i]; });
  }
  return logits;
}

// The law follows the observation in the batch.
const float* ActorCritic::judge(const float* parameters, const float* observation, const float* kernel) {
  const Index batch = settings_.batch;
  const float *law = observation + observed_ * batch, gain = settings_.input_gain;
  float* input = std::copy_n(observation, observed_ * batch, critic_pass_.input());
  for (Index entry = 0; entry < entries_; ++entry, input += batch, kernel += batch) {
    const float* mass = law + entry / settings_.actions * batch;
    for (Index i = 0; i < batch; ++i) input[i] = gain * kernel[i] * (settings_.joint ? mass[i] : 1.0f);
  }
  return critic_pass_.forward(parameters);
}

// With twin critics the larger cost counts, against the optimism of a minimising actor.
void ActorCritic::compute_targets() {
  const Index batch = settings_.batch, at = observed_ + settings_.states + entries_;
  const float *costs = field(at), *discounts = field(at + 1), *next = field(at + 2);
  act(actor_.target, next);
  for (const Trainee& critic : critics_) {
    const float* values = judge(critic.target, next, kernel_.data());
    const bool first = &critic == &critics_.front();
    for (Index i = 0; i < batch; ++i) targets_[i] = first ? values[i] : std::max(values[i], targets_[i]);
  }
  for (Index i = 0; i < batch; ++i) targets_[i] = costs[i] + discounts[i] * targets_[i];
}

// Of mean(error^2 + contrast * half_difference^2), where the difference is between the errors of a pair.
// A pair shares its law and its noise, so the difference shows the kernel's effect and little else.
std::array<double, 2> ActorCritic::critic_gradient(const Trainee& critic) {
  const Index batch = settings_.batch;
  const float* values = judge(critic.live, field(0), field(observed_ + settings_.states));
  float* slope = critic_pass_.output_slope();
  double squares = 0, sum = 0;
  for (Index i = 0; i < batch; ++i) {
    const Index partner = std::min(i ^ 1, batch - 1);
    const float error = values[i] - targets_[i], difference = error - (values[partner] - targets_[partner]);
    slope[i] = (2 * error + settings_.contrast * difference) / static_cast<float>(batch);
    squares += error * error;
    sum += values[i];
  }
  critic_pass_.backward(critic.live, critic.gradient);
  return {squares / batch, sum / batch};
}

// Of mean(Q(observation, kernel) + penalty * |logits|^2), through the first critic.
void ActorCritic::actor_gradient() {
  const Index batch = settings_.batch, per_state = settings_.actions * batch;
  const float *logits = act(actor_.live, field(0)), *kernel = kernel_.data();
  judge(critics_.front().live, field(0), kernel);
  std::fill_n(critic_pass_.output_slope(), batch, settings_.input_gain / static_cast<float>(batch));
  const float* input_slope = critic_pass_.backward_to_input(critics_.front().live, observed_);
  float *slope = actor_pass_.output_slope(), *means = sums_.data();
  const float penalty = 2 * settings_.logit_penalty / static_cast<float>(batch);
  for (Index state = 0; state < settings_.states; ++state) {
    const float* mass = field(observed_ + state);
    std::fill_n(means, batch, 0.0f);
    for (Index row = state * per_state; row < (state + 1) * per_state; row += batch) {
      for (Index i = 0; i < batch; ++i) means[i] += kernel[row + i] * input_slope[row + i];
    }
    const Index to_leader = (settings_.leaders[state] - state) * per_state;
    for (Index row = state * per_state; row < (state + 1) * per_state; row += batch) {
      for (Index i = 0; i < batch; ++i) slope[row + i] = penalty * logits[row + i];
      for (Index i = 0; i < batch; ++i)
        slope[to_leader + row + i] +=
            (settings_.joint ? mass[i] : 1.0f) * kernel[row + i] * (input_slope[row + i] - means[i]);
    }
  }
  actor_pass_.backward(actor_.live, actor_.gradient);
}

std::array<double, 2> ActorCritic::update(const float* buffer, const Index* rows, Index first, Index count,
                                          float actor_rate, float critic_rate) {
  std::array<double, 2> totals{};
  for (Index step = first + 1; step <= first + count; ++step, rows += settings_.batch) {
    load(buffer, rows);
    compute_targets();
    for (const Trainee& critic : critics_) {
      const auto [loss, value] = critic_gradient(critic);
      if (&critic == &critics_.front()) totals[0] += loss, totals[1] += value;
      adam_step(critic, critic_size_, critic_rate, step);
    }
    if (step % settings_.actor_every == 0) {
      actor_gradient();
      adam_step(actor_, actor_size_, actor_rate, step / settings_.actor_every);
      move_target(actor_, actor_size_, settings_.target_rate);
      for (const Trainee& critic : critics_) move_target(critic, critic_size_, settings_.target_rate);
    }
    poll_interrupt();
  }
  return totals;
}

}  // namespace mfrl
