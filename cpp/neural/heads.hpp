// How an actor's outputs become a control, and how the critic sees that. All arrays are [feature, item].
#pragma once

#include <vector>

#include "support/types.hpp"

namespace mfrl {

class Head {
 public:
  Head(Index states, Index actions, Index batch) : states(states), actions(actions), batch(batch) {}
  virtual ~Head() = default;

  // The control [states, actions] for the actor's outputs.
  virtual void act(const float* outputs, float* control) = 0;
  // Writes the critic's inputs for a control at a law [states].
  virtual void show(const float* law, const float* control, float* inputs) = 0;
  // Follows `act`. Adds to the slope in the outputs what the slope in those inputs gives.
  virtual void pull_back(const float* law, const float* control, const float* input_slope, float* slope) = 0;

  const Index states, actions, batch;
};

// A softmax for each state, of the outputs or with a `bound` of that times their tanh. The critic sees `gain`
// times the joint law, or the kernel.
class KernelHead : public Head {
 public:
  // `allowed` is [states, actions], and `leaders` the state whose logits each state takes.
  KernelHead(Index actions, Index batch, bool joint, float gain, float bound, std::vector<bool> allowed,
             std::vector<Index> leaders);

  void act(const float* outputs, float* control) override;
  void show(const float* law, const float* control, float* inputs) override;
  void pull_back(const float* law, const float* control, const float* input_slope, float* slope) override;

 private:
  const bool joint_;
  const float gain_, bound_;
  const std::vector<bool> allowed_;
  const std::vector<Index> leaders_;
  Aligned<float> sums_, logits_;
};

// Continuous actions in [-1, 1], one for each bin.
//
// With a basis of `count` smooth functions of the bins, the outputs weigh `shapes` [states, count], and the
// sum is clipped. The critic sees the means of each of the `tests` [states, count] times the action, and of
// the first `squares` of them times its square. Without a basis the actions are the outputs' tanh, and the
// critic sees them.
class BoxHead : public Head {
 public:
  BoxHead(Index states, Index actions, Index batch, Index count, Index squares, std::vector<float> shapes,
          std::vector<float> tests);

  void act(const float* outputs, float* control) override;
  void show(const float* law, const float* control, float* inputs) override;
  void pull_back(const float* law, const float* control, const float* input_slope, float* slope) override;

 private:
  const Index count_, squares_;
  const std::vector<float> shapes_, tests_;
  Aligned<float> first_, second_;
};

}  // namespace mfrl
