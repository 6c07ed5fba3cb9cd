#pragma once

#include <array>

#include "neural/adam.hpp"
#include "neural/network.hpp"

namespace mfrl {

struct ActorCriticSettings {
  Index states, actions, batch;
  bool joint;         // Whether the critic sees the joint law, or the kernel.
  float input_gain;   // The critic sees gain * (joint law or kernel).
  float target_rate;  // How far the targets move toward the live networks.
  float logit_penalty;
  float contrast;  // The extra weight on what differs between the items 2i and 2i + 1 of a batch.
  Index actor_every;
  std::vector<bool> allowed;   // [states, actions]
  std::vector<Index> leaders;  // The state whose logits each state takes; never a later one.
};

// The DDPG update, and with two critics the TD3 one. Costs are minimised.
//
// A row of the replay buffer is [observation, law, kernel, cost, discount, next observation, next law].
class ActorCritic {
 public:
  ActorCritic(const Architecture& actor, const Architecture& critic, const ActorCriticSettings& settings,
              Trainee actor_parameters, std::vector<Trainee> critic_parameters);

  // Does the updates first, ..., first + count - 1, on the buffer's `rows` [count, batch].
  // Returns the sums over them of the first critic's squared error and of its mean value.
  std::array<double, 2> update(const float* buffer, const Index* rows, Index first, Index count,
                               float actor_rate, float critic_rate);

 private:
  const float* field(Index first) const { return batch_.data() + first * settings_.batch; }
  void load(const float* buffer, const Index* rows);
  const float* act(const float* parameters, const float* observation);
  const float* judge(const float* parameters, const float* observation, const float* kernel);
  void compute_targets();
  std::array<double, 2> critic_gradient(const Trainee& critic);
  void actor_gradient();

  const ActorCriticSettings settings_;
  const Index observed_, entries_, width_, actor_size_, critic_size_;
  const Trainee actor_;
  const std::vector<Trainee> critics_;
  Pass actor_pass_, critic_pass_;
  Aligned<float> gathered_, batch_, kernel_, targets_, sums_;
};

}  // namespace mfrl
