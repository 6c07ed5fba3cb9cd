#pragma once

#include <array>

#include "neural/adam.hpp"
#include "neural/heads.hpp"
#include "neural/network.hpp"

namespace mfrl {

struct ActorCriticSettings {
  float output_penalty;
  float contrast;  // The extra weight on what differs between the items 2i and 2i + 1 of a batch.
  Index actor_every;
  bool split_critic;  // Half of the critic's first layer then sees only the observation, and half only the
                      // control.
};

// The DDPG update, and with two critics the TD3 one. Costs are minimised.
//
// A row of the replay buffer is [observation, law, control, cost, discount, next observation, next law].
class ActorCritic {
 public:
  ActorCritic(const Architecture& actor, const Architecture& critic, std::shared_ptr<Head> head,
              const ActorCriticSettings& settings, Trainee actor_parameters,
              std::vector<Trainee> critic_parameters);

  // Does the updates first, ..., first + count - 1, on the buffer's `rows` [count, batch].
  // Returns the sums over them of the first critic's squared error and of its mean value.
  std::array<double, 2> update(const float* buffer, const Index* rows, Index first, Index count,
                               float actor_rate, float critic_rate, float target_rate);

 private:
  const float* field(Index first) const { return batch_.data() + first * batch_size_; }
  void load(const float* buffer, const Index* rows);
  const float* act(const float* parameters, const float* observation);
  const float* judge(const float* parameters, const float* observation, const float* control);
  void compute_targets();
  std::array<double, 2> critic_gradient(const Trainee& critic);
  void split(float* parameters) const;
  void actor_gradient();

  const ActorCriticSettings settings_;
  const std::shared_ptr<Head> head_;
  const Index batch_size_, observed_, entries_, outputs_, width_, actor_size_, critic_size_, critic_inputs_,
      critic_units_;
  const Trainee actor_;
  const std::vector<Trainee> critics_;
  Pass actor_pass_, critic_pass_;
  Aligned<float> gathered_, batch_, control_, targets_;
};

}  // namespace mfrl
