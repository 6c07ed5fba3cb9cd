#include "neural/coupling.hpp"

#include <algorithm>
#include <cmath>

#include "support/exponential.hpp"
#include "support/softmax.hpp"

namespace mfrl {
namespace {

// A law that is a rounding error off the simplex must not make it NaN.
double logarithm(double load) { return std::log(std::max(load, 1e-300)); }

// One law at a time. It keeps what the gradient needs.
class CouplingPass {
 public:
  static constexpr Index kShared = Coupling::kShared, kFeatures = Coupling::kFeatures,
                         kUnits = Coupling::kUnits, kInputs = Coupling::kInputs;

  static_assert(kInputs % 3 == 0);

  CouplingPass(const Coupling& net, const CouplingInputs& given)
      : net_(net), given_(given), n_(net.actions * net.width), crowds_(2 * net.all_states) {
    std::vector<bool> is_seen(net.all_states);
    for (Index l = 0; l < net.count; ++l) {
      is_seen[net.states[l]] = true;
      for (Index i = 0; i < n_; ++i) is_seen[net.targets[l * n_ + i]] = true;
    }
    for (Index s = 0; s < net.all_states; ++s) {
      if (is_seen[s]) seen_.push_back(s);
    }
  }

  void begin(Index item) {
    const Index per_state = given_.size / net_.all_states;
    const double floor = 0.1 / static_cast<double>(net_.all_states), *law = given_.laws + item * given_.size;
    for (const Index s : seen_) {
      double share = 0;
      for (Index a = 0; a < per_state; ++a) share += law[s * per_state + a];
      const double ratio = (std::max(share, 0.0) + floor) / (net_.usual[s] + floor);
      crowds_[2 * s] = std::log(ratio), crowds_[2 * s + 1] = std::sqrt(ratio) - 1;
    }
    loads_ = given_.loads + item * (kShared + net_.count), regime_ = given_.regimes[item];
    for (Index f = 0; f < kShared; ++f) inputs_[f] = logarithm(loads_[f]);
  }

  void forward(Index l, double* __restrict chances) {
    inputs_[kShared] = logarithm(loads_[kShared + l]), inputs_[kShared + 1] = crowds_[2 * net_.states[l]];
    const double* hidden = net_.layers.hidden + l * (kFeatures + 1) * kUnits;
    std::array<double, kUnits> sums;
    std::copy_n(hidden + kFeatures * kUnits, kUnits, sums.data());
    for (Index f = 0; f < kFeatures; ++f) {
#pragma GCC unroll 1
      for (Index u = 0; u < kUnits; ++u) sums[u] += inputs_[f] * hidden[f * kUnits + u];
    }
#pragma GCC unroll 1
    for (Index u = 0; u < kUnits; ++u) {
      const double small = exp_of_negative(-2 * std::abs(sums[u]));
      inputs_[kFeatures + u] = std::copysign((1 - small) / (1 + small), sums[u]);
    }
    const double *bias = net_.layers.bias + (l * net_.regimes + regime_) * n_,
                 *pull = net_.layers.pull + 2 * l * n_;
    const double* output = net_.layers.output + l * kInputs * n_;
    for (Index i = 0; i < n_; ++i) {
      const double* crowd = &crowds_[2 * net_.targets[l * n_ + i]];
      chances[i] = bias[i] + pull[i] * crowd[0] + pull[n_ + i] * crowd[1];
    }
    for (Index f = 0; f < kInputs; f += 3) {
      const double *row = output + f * n_, x = inputs_[f], y = inputs_[f + 1], z = inputs_[f + 2];
      for (Index i = 0; i < n_; ++i) chances[i] += x * row[i] + y * row[n_ + i] + z * row[2 * n_ + i];
    }
    subtract_row_maxima(chances, n_, net_.width);
    for (Index i = 0; i < n_; ++i) chances[i] = exp_of_negative(chances[i]);
    for (double* row = chances; row < chances + n_; row += net_.width) {
      double sum = 0;
      for (Index k = 0; k < net_.width; ++k) sum += row[k];
      for (Index k = 0; k < net_.width; ++k) row[k] /= sum;
    }
  }

  // From the gradient in the logits of the last `forward`.
  void backward(Index l, const double* __restrict slopes, const CouplingLayers<double>& of,
                double* of_loads) const {
    double* __restrict bias = of.bias + (l * net_.regimes + regime_) * n_, * __restrict pull =
                                                                               of.pull + 2 * l * n_;
    for (Index i = 0; i < n_; ++i) {
      const double* crowd = &crowds_[2 * net_.targets[l * n_ + i]];
      bias[i] += slopes[i], pull[i] += slopes[i] * crowd[0], pull[n_ + i] += slopes[i] * crowd[1];
    }
    std::array<double, kInputs> back{};
    const double* output = net_.layers.output + l * kInputs * n_;
    double* __restrict of_output = of.output + l * kInputs * n_;
    for (Index i = 0; i < n_; ++i) {
#pragma GCC unroll 32
      for (Index f = 0; f < kInputs; ++f) back[f] += slopes[i] * output[f * n_ + i];
    }
    for (Index f = 0; f < kInputs; ++f) {
      for (Index i = 0; i < n_; ++i) of_output[f * n_ + i] += inputs_[f] * slopes[i];
    }
    const double* hidden = net_.layers.hidden + l * (kFeatures + 1) * kUnits;
    double* __restrict of_hidden = of.hidden + l * (kFeatures + 1) * kUnits, *units = back.data() + kFeatures;
    for (Index u = 0; u < kUnits; ++u) {
      units[u] *= 1 - inputs_[kFeatures + u] * inputs_[kFeatures + u];
      of_hidden[kFeatures * kUnits + u] += units[u];
    }
    for (Index f = 0; f < kFeatures; ++f) {
      for (Index u = 0; u < kUnits; ++u) of_hidden[f * kUnits + u] += inputs_[f] * units[u];
    }
    for (Index f = 0; f <= kShared; ++f) {
      for (Index u = 0; u < kUnits; ++u) back[f] += units[u] * hidden[f * kUnits + u];
      of_loads[f < kShared ? f : kShared + l] += back[f];
    }
  }

 private:
  const Coupling& net_;
  const CouplingInputs& given_;
  const Index n_;
  std::vector<Index> seen_;     // The states whose crowding matters,
  std::vector<double> crowds_;  // and for each its logarithm and its root.
  std::array<double, kInputs> inputs_{};
  const double* loads_ = nullptr;
  Index regime_ = 0;
};

}  // namespace

void Coupling::chances(const CouplingInputs& inputs, double* out) const {
  CouplingPass pass(*this, inputs);
  for (Index item = 0; item < inputs.batch; ++item) {
    pass.begin(item);
    for (Index l = 0; l < count; ++l)
      pass.forward(l, out + (item * all_states + states[l]) * actions * width);
  }
}

void Coupling::gradient(const CouplingInputs& inputs, const double* counts,
                        const CouplingLayers<double>& of_layers, double* of_loads) const {
  CouplingPass pass(*this, inputs);
  std::vector<double> slopes(actions * width);
  std::fill_n(of_loads, inputs.batch * (kShared + count), 0.0);
  for (Index item = 0; item < inputs.batch; ++item) {
    pass.begin(item);
    for (Index l = 0; l < count; ++l, counts += actions * width) {
      if (std::all_of(counts, counts + actions * width, [](double moves) { return moves == 0; })) continue;
      pass.forward(l, slopes.data());
      for (Index row = 0; row < actions * width; row += width) {
        double total = 0;
        for (Index i = row; i < row + width; ++i) total += counts[i];
        for (Index i = row; i < row + width; ++i) slopes[i] = total * slopes[i] - counts[i];
      }
      pass.backward(l, slopes.data(), of_layers, of_loads + item * (kShared + count));
    }
  }
}

}  // namespace mfrl
