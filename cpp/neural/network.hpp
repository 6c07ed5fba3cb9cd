#pragma once

#include <memory>
#include <vector>

#include "support/products.hpp"

namespace mfrl {

enum class Activation { kRelu, kTanh, kSigmoid };

// Dense layers with a linear last one. The parameters belong to the caller: for each layer the weights
// [outputs, inputs], then the biases.
struct Architecture {
  std::vector<Index> sizes;
  Activation activation;

  Index parameter_count() const;
};

// One batch's way through a network. Values are [feature, item], so every operation runs along the batch.
class Pass {
 public:
  Pass(const Architecture& architecture, Index batch);

  float* input() { return layer(0); }
  const float* forward(const float* parameters);

  // To be filled with the loss's derivative in the outputs, after `forward`.
  float* output_slope() { return scratch_->slope.data(); }

  // Writes or adds the derivative in the parameters.
  void backward(const float* parameters, float* gradient, Into into = Into::kSet);
  // Returns the derivative in the inputs from `first` on.
  const float* backward_to_input(const float* parameters, Index first);

 private:
  float* layer(Index index) { return values_.data() + starts_[index] * batch_; }
  void step_back(const float* weights, Index index, Index first);

  const Architecture architecture_;
  const Index batch_;
  std::vector<Index> starts_;
  Aligned<float> values_;
  // Copies of a pass share this, so that the steps of a path keep it in the cache.
  struct Scratch {
    Aligned<float> slope, next_slope, transposed;
  };
  std::shared_ptr<Scratch> scratch_ = std::make_shared<Scratch>();
};

// Outputs [count, ...] for inputs [count, ...].
void predict(const Architecture& architecture, const float* parameters, const float* inputs, Index count,
             float* outputs);

}  // namespace mfrl
