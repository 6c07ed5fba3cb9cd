#include "neural/controller.hpp"

#include <algorithm>
#include <cmath>

#include "support/exponential.hpp"
#include "support/subnormals.hpp"

namespace mfrl {
namespace {

constexpr double kLeash = 100, kPull = 1;

}  // namespace

Controller::Controller(const Architecture& network, const Rules& rules, const Senses& senses, Index steps,
                       Index batch, Index regimes, Index times, const float* parameters, float* gradient)
    : rules_(rules),
      senses_(senses),
      batch_(batch),
      regimes_(regimes),
      times_(times),
      inputs_(network.sizes.front()),
      outputs_(network.sizes.back()),
      network_size_(network.parameter_count()),
      parameters_(parameters),
      gradient_(gradient),
      passes_(steps, Pass(network, batch)),
      projection_(rules),
      leaders_(rules.groups),
      logits_(batch * outputs_),
      barred_(outputs_),
      mass_(rules.groups),
      advantages_(outputs_),
      multipliers_(steps * batch * rules.budgets),
      prices_(rules.budgets),
      strays_(rules.budgets ? steps * batch * outputs_ : 0),
      rows_(batch * outputs_),
      pushes_(rows_.size()) {
  for (Index s = rules.states - 1; s >= 0; --s) leaders_[rules.group_of[s]] = s;
  for (Index i = 0; i < outputs_; ++i)
    barred_[i] = rules.allowed[leaders_[i / rules.actions] * rules.actions + i % rules.actions] ? 0 : -1e300;
}

void Controller::act(const Paths& paths, Index t) {
  [[maybe_unused]] const FlushSubnormals flush;
  const Index states = rules_.states, cues = (inputs_ - states) * batch_;
  Pass& pass = passes_[t];
  for (Index path = 0; path < batch_; ++path) {
    const double* law = paths.laws + (t * batch_ + path) * states;
    for (Index s = 0; s < states; ++s) {
      const float size = std::log(static_cast<float>(law[s]) + senses_.offsets[s]);
      pass.input()[s * batch_ + path] = (size - senses_.centres[s]) * senses_.gains[s];
    }
  }
  std::copy_n(senses_.cues + t * cues, cues, pass.input() + states * batch_);
  transpose<float>(outputs_, batch_, {pass.forward(parameters_), batch_}, {rows_.data(), outputs_});
  for (Index path = 0; path < batch_; ++path) {
    const float *own = &rows_[path * outputs_], *by_regime = parameters_ + regime_row(t, path),
                *by_time = parameters_ + time_row(t);
    double* __restrict logits = &logits_[path * outputs_];
    for (Index i = 0; i < outputs_; ++i) logits[i] = own[i] + by_regime[i] + by_time[i] + barred_[i];
  }
  if (rules_.budgets == 0) return softmax(paths, t);
  for (Index path = 0, item = t * batch_; path < batch_; ++path, ++item) {
    projection_.project(paths.laws + item * states, &logits_[path * outputs_],
                        paths.kernels + item * paths.pairs(), &multipliers_[item * rules_.budgets]);
    note_strays(&logits_[path * outputs_], &strays_[item * outputs_]);
  }
}

// The best rule under budgets is often a strict order of states, so the logits would grow without end. Then
// projecting them takes ever longer, and they stop learning. So those far from their row's middle are pulled
// back.
void Controller::note_strays(const double* logits, float* pulls) const {
  const Index width = rules_.actions;
  for (Index row = 0; row < outputs_; row += width) {
    double sum = 0, count = 0;
    for (Index i = row; i < row + width; ++i) {
      if (barred_[i] == 0) sum += logits[i], ++count;
    }
    for (Index i = row; i < row + width; ++i) {
      const double own = barred_[i] == 0 ? (logits[i] - sum / count) / kLeash : 0;
      pulls[i] =
          static_cast<float>(kPull / static_cast<double>(rules_.groups) * (own - std::clamp(own, -1.0, 1.0)));
    }
  }
}

void Controller::softmax(const Paths& paths, Index t) {
  with_fixed_size(rules_.actions, [&](auto fixed) {
    const Index width = fixed ? fixed : rules_.actions, size = batch_ * outputs_;
    double* __restrict odds = logits_.data(), * __restrict kernel =
                                                  paths.kernels + t * batch_ * paths.pairs();
    for (Index row = 0; row < size; row += width) {
      double largest = odds[row];
      for (Index a = 1; a < width; ++a) largest = std::max(largest, odds[row + a]);
      for (Index a = 0; a < width; ++a) odds[row + a] -= largest;
    }
    // The floor keeps reachable states from emptying, where a model's functions would need a second call.
    for (Index i = 0; i < size; ++i)
      odds[i] = exp_of_negative(odds[i] < -1e299 ? odds[i] : std::max(odds[i], -60.0));
    for (Index path = 0; path < batch_; ++path) {
      for (Index s = 0; s < rules_.states; ++s, kernel += width) {
        const double* row = odds + path * outputs_ + rules_.group_of[s] * width;
        double sum = 0;
        for (Index a = 0; a < width; ++a) sum += row[a];
        const double scale = 1 / sum;
        for (Index a = 0; a < width; ++a) kernel[a] = row[a] * scale;
      }
    }
  });
}

// Each group's mass and Hamiltonian, the latter with the budgets' prices, which also join the adjoint.
void Controller::find_advantages(const Paths& paths, Index item) {
  const Index states = rules_.states, actions = rules_.actions;
  const double *law = paths.laws + item * states, *kernel = paths.kernels + item * paths.pairs();
  pool_by_group(paths, item, rules_.group_of, rules_.groups, mass_.data(), advantages_.data());
  if (rules_.budgets == 0) return;
  projection_.prices(law, kernel, &multipliers_[item * rules_.budgets], advantages_.data(), prices_.data());
  for (Index j = 0; j < rules_.budgets; ++j) {
    const double *usage = rules_.usage + j * paths.pairs(),
                 *pooled = projection_.pooled_usage() + j * outputs_;
    for (Index i = 0; i < outputs_; ++i) advantages_[i] += prices_[j] * pooled[i];
    for (Index s = 0; s < states; ++s) {
      double excess = -rules_.limits[j];
      for (Index i = s * actions; i < (s + 1) * actions; ++i) excess += kernel[i] * usage[i];
      paths.adjoint[item * states + s] += prices_[j] * excess;
    }
  }
}

void Controller::pull_back(const Paths& paths, Index t) {
  [[maybe_unused]] const FlushSubnormals flush;
  const Index states = rules_.states;
  const auto weight = static_cast<float>(std::pow(paths.discount, t) / static_cast<double>(batch_));
  for (Index path = 0, item = t * batch_; path < batch_; ++path, ++item) {
    find_advantages(paths, item);
    float* __restrict slope = &rows_[path * outputs_], * __restrict push = &pushes_[path * outputs_];
    with_fixed_size(rules_.actions, [&](auto fixed) {
      const Index width = fixed ? fixed : rules_.actions;
      for (Index g = 0; g < rules_.groups; ++g) {
        const double *kernel = paths.kernels + item * paths.pairs() + leaders_[g] * width,
                     *q = &advantages_[g * width];
        const double scale = mass_[g] / unit;
        double mean = 0;
        float drift = 0;
        for (Index a = 0; a < width; ++a) mean += kernel[a] * q[a];
        for (Index a = 0, i = g * width; a < width; ++a, ++i) {
          const double advantage = barred_[i] == 0 ? scale * (q[a] - mean) : 0;
          slope[i] = static_cast<float>(kernel[a] * advantage);
          const double share = advantage < 0 ? 1 : kernel[a] / (kernel[a] + rare);
          push[i] = static_cast<float>((kernel[a] + revival * (1 - kernel[a]) * share) * advantage);
          drift += push[i];
        }
        // A row's sum would move all its logits together, without end.
        for (Index a = 0, i = g * width; a < width; ++a, ++i)
          push[i] = weight * (push[i] - static_cast<float>(kernel[a]) * drift);
      }
    });
    for (Index i = 0; rules_.budgets && i < outputs_; ++i) push[i] += weight * strays_[item * outputs_ + i];
    for (float* row : {gradient_ + regime_row(t, path), gradient_ + time_row(t)}) {
      for (Index i = 0; i < outputs_; ++i) row[i] += push[i];
    }
  }
  Pass& pass = passes_[t];
  transpose<float>(batch_, outputs_, {pushes_.data(), outputs_}, {pass.output_slope(), batch_});
  pass.backward(parameters_, gradient_, Into::kAdd);
  transpose<float>(batch_, outputs_, {rows_.data(), outputs_}, {pass.output_slope(), batch_});
  const float* sensed = pass.backward_to_input(parameters_, 0);
  for (Index path = 0, item = t * batch_; path < batch_; ++path, ++item) {
    const double* law = paths.laws + item * states;
    double* __restrict adjoint = paths.adjoint + item * states;
    for (Index s = 0; s < states; ++s)
      adjoint[s] += unit * sensed[s * batch_ + path] * senses_.gains[s] / (law[s] + senses_.offsets[s]);
  }
}

}  // namespace mfrl
