#include "neural/actor_critic.hpp"

#include <algorithm>

#include "neural/adam.hpp"
#include "support/products.hpp"
#include "support/threads.hpp"

namespace mfrl {
ActorCritic::ActorCritic(const Architecture& actor, const Architecture& critic, std::shared_ptr<Head> head,
                         const ActorCriticSettings& settings, Trainee actor_parameters,
                         std::vector<Trainee> critic_parameters)
    : settings_(settings),
      head_(std::move(head)),
      batch_size_(head_->batch),
      observed_(actor.sizes.front()),
      entries_(head_->states * head_->actions),
      outputs_(actor.sizes.back()),
      width_(2 * (observed_ + head_->states) + entries_ + 2),
      actor_size_(actor.parameter_count()),
      critic_size_(critic.parameter_count()),
      critic_inputs_(critic.sizes[0]),
      critic_units_(critic.sizes[1]),
      actor_(actor_parameters),
      critics_(std::move(critic_parameters)),
      actor_pass_(actor, batch_size_),
      critic_pass_(critic, batch_size_),
      gathered_(width_ * batch_size_),
      batch_(gathered_.size()),
      control_(entries_ * batch_size_),
      targets_(batch_size_) {
  for (const Trainee& each : critics_) split(each.live), split(each.target);
}

void ActorCritic::split(float* parameters) const {
  for (Index unit = 0; settings_.split_critic && unit < critic_units_; ++unit) {
    float* row = parameters + unit * critic_inputs_;
    2 * unit < critic_units_ ? std::fill(row + observed_, row + critic_inputs_, 0.0f)
                             : std::fill(row, row + observed_, 0.0f);
  }
}

void ActorCritic::load(const float* buffer, const Index* rows) {
  for (Index i = 0; i < batch_size_; ++i)
    std::copy_n(buffer + rows[i] * width_, width_, &gathered_[i * width_]);
  transpose<float>(batch_size_, width_, {gathered_.data(), width_}, {batch_.data(), batch_size_});
}

// Leaves the control in control_, and returns the actor's outputs.
const float* ActorCritic::act(const float* parameters, const float* observation) {
  std::copy_n(observation, observed_ * batch_size_, actor_pass_.input());
  const float* outputs = actor_pass_.forward(parameters);
  head_->act(outputs, control_.data());
  return outputs;
}

// The law follows the observation in the batch.
const float* ActorCritic::judge(const float* parameters, const float* observation, const float* control) {
  const Index size = observed_ * batch_size_;
  head_->show(observation + size, control, std::copy_n(observation, size, critic_pass_.input()));
  return critic_pass_.forward(parameters);
}

// With twin critics the larger cost counts, against the optimism of a minimising actor.
void ActorCritic::compute_targets() {
  const Index batch = batch_size_, at = observed_ + head_->states + entries_;
  const float *costs = field(at), *discounts = field(at + 1), *next = field(at + 2);
  act(actor_.target, next);
  for (const Trainee& critic : critics_) {
    const float* values = judge(critic.target, next, control_.data());
    const bool first = &critic == &critics_.front();
    for (Index i = 0; i < batch; ++i) targets_[i] = first ? values[i] : std::max(values[i], targets_[i]);
  }
  for (Index i = 0; i < batch; ++i) targets_[i] = costs[i] + discounts[i] * targets_[i];
}

// Of mean(error^2 + contrast * half_difference^2), where the difference is between the errors of a pair.
// A pair shares its law and its noise, so the difference shows the control's effect and little else.
std::array<double, 2> ActorCritic::critic_gradient(const Trainee& critic) {
  const Index batch = batch_size_;
  const float* values = judge(critic.live, field(0), field(observed_ + head_->states));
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

// Of mean(Q(observation, control) + penalty * |outputs|^2), through the first critic.
void ActorCritic::actor_gradient() {
  const float* outputs = act(actor_.live, field(0));
  judge(critics_.front().live, field(0), control_.data());
  std::fill_n(critic_pass_.output_slope(), batch_size_, 1 / static_cast<float>(batch_size_));
  const float* input_slope = critic_pass_.backward_to_input(critics_.front().live, observed_);
  float* slope = actor_pass_.output_slope();
  const float penalty = 2 * settings_.output_penalty / static_cast<float>(batch_size_);
  for (Index i = 0; i < outputs_ * batch_size_; ++i) slope[i] = penalty * outputs[i];
  head_->pull_back(field(observed_), control_.data(), input_slope, slope);
  actor_pass_.backward(actor_.live, actor_.gradient);
}

std::array<double, 2> ActorCritic::update(const float* buffer, const Index* rows, Index first, Index count,
                                          float actor_rate, float critic_rate, float target_rate) {
  std::array<double, 2> totals{};
  for (Index step = first + 1; step <= first + count; ++step, rows += batch_size_) {
    load(buffer, rows);
    compute_targets();
    for (const Trainee& critic : critics_) {
      const auto [loss, value] = critic_gradient(critic);
      if (&critic == &critics_.front()) totals[0] += loss, totals[1] += value;
      adam_step(critic, critic_size_, critic_rate, step);
      split(critic.live);
    }
    if (step % settings_.actor_every == 0) {
      actor_gradient();
      adam_step(actor_, actor_size_, actor_rate, step / settings_.actor_every);
      move_target(actor_, actor_size_, target_rate);
      for (const Trainee& critic : critics_) move_target(critic, critic_size_, target_rate);
    }
    poll_interrupt();
  }
  return totals;
}

}  // namespace mfrl
