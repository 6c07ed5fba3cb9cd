#include "planning/passes.hpp"

#include <algorithm>
#include <limits>

#include "population/flow.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

void multiply_rows(const Paths& paths, Index item, double* __restrict out) {
  const double *law = paths.laws + item * paths.states, *kernel = paths.kernels + item * paths.pairs();
  with_fixed_size(paths.actions, [&](auto fixed) {
    const Index width = fixed ? fixed : paths.actions;
    for (Index s = 0; s < paths.states; ++s) {
      for (Index a = 0; a < width; ++a) out[s * width + a] = law[s] * kernel[s * width + a];
    }
  });
}

// Adds the effect through the transition for every path of step t, or for none.
bool add_effects(const Paths& paths, Index t, Index first_item, const Probed& probed,
                 std::vector<Reading>& readings, std::vector<double>& found) {
  const Index probes = probed.features.probes(probed.spacing), size = probed.features.size,
              states = paths.states;
  const Scales scales{states, paths.actions, paths.everyone};
  readings.resize(probes * states);
  found.resize(paths.batch * size);
  for (Index path = 0; path < paths.batch; ++path) {
    const Index item = t * paths.batch + path;
    const double *values = paths.adjoint + (item + paths.batch) * states, *mass = paths.laws + item * states;
    for (Index probe = 0; probe < probes; ++probe) {
      scales.weigh(probed.moves, values, (item - first_item) * probes + probe,
                   paths.kernels + item * paths.pairs(), &readings[probe * states]);
    }
    const double* law = paths.joint ? paths.joint + item * size : mass;
    if (probed.features.gradient(readings.data(), probed.spacing, mass, law, &found[path * size]) > 1)
      return false;
  }
  double* effects = paths.effects + t * paths.batch * size;
  for (Index i = 0; i < paths.batch * size; ++i) effects[i] += paths.discount * found[i];
  return true;
}

void step_back(const Paths& paths, Index item, const Moves& moves, Index moves_item, bool best) {
  const Index states = paths.states, actions = paths.actions, at = item * paths.pairs();
  const double *values = paths.adjoint + (item + paths.batch) * states, discount = paths.discount;
  const double *kernel = paths.kernels + at, *costs = paths.costs + at, *everyone = paths.everyone;
  const bool joint = paths.joint != nullptr;
  const double* effects = paths.effects + (joint ? at : item * states);
  double* __restrict hamiltonian = paths.hamiltonian + at, * __restrict adjoint =
                                                               paths.adjoint + item * states;
  moves.with_rows([=](auto rows) {
    for (Index s = 0; s < states; ++s) {
      double mean = 0, least = std::numeric_limits<double>::infinity();
      for (Index a = 0, pair = s * actions; a < actions; ++a, ++pair) {
        double ahead = 0;
        rows(moves_item, s, a, [&](Index to, double chance) { ahead += chance * values[to]; });
        const double total = hamiltonian[pair] = costs[pair] + effects[joint ? pair : s] + discount * ahead;
        mean += kernel[pair] * total;
        if (best && everyone[pair] > 0) least = std::min(least, total);
      }
      adjoint[s] = best ? least : mean;
    }
  });
}

}  // namespace

void Paths::prepare(Index t) const {
  if (feedback) feedback->act(*this, t);
  for (Index item = t * batch; joint && item < (t + 1) * batch; ++item)
    multiply_rows(*this, item, joint + item * pairs());
}

void Paths::forward(Index first, Index last, const Moves& moves) const {
  std::vector<double> own_joint(joint ? 0 : pairs());
  for (Index t = first; t < last; ++t) {
    for (Index item = t * batch; item < (t + 1) * batch; ++item) {
      if (!joint) multiply_rows(*this, item, own_joint.data());
      flow(joint ? joint + item * pairs() : own_joint.data(), moves, item - first * batch, states,
           laws + (item + batch) * states);
    }
    if (t + 1 < steps) prepare(t + 1);
    if (t % 16 == 15) poll_interrupt();
  }
}

void Paths::charge(Index first, Index count, const Coefficients& own, double* totals) const {
  with_fixed_size(actions, [&](auto fixed) {
    const Index width = fixed ? fixed : actions;
    for (Index item = first; item < first + count; ++item) {
      const double *kernel = kernels + item * pairs(), *law = laws + item * states;
      double* __restrict kept = costs + item * pairs();
      double total = 0;
      for (Index s = 0; s < states; ++s) {
        const double* row = own.at(item - first, s, 0);
        double mean = 0;
        for (Index a = 0; a < width; ++a)
          mean += kernel[s * width + a] * (kept[s * width + a] = row[a * own.action_stride]);
        total += law[s] * mean;
      }
      totals[item - first] = total;
    }
  });
}

Index Paths::backward(Index first, Index last, const Moves& moves, const Probed* probed, bool best) const {
  std::vector<Reading> readings;
  std::vector<double> found;
  for (Index t = last - 1; t >= first; --t) {
    if (probed && !add_effects(*this, t, first * batch, *probed, readings, found)) return t + 1;
    for (Index item = t * batch; item < (t + 1) * batch; ++item)
      step_back(*this, item, moves, item - first * batch, best);
    if (feedback) feedback->pull_back(*this, t);
    if (t % 16 == 15) poll_interrupt();
  }
  return first;
}

void pool_by_group(const Paths& paths, Index item, const Index* group_of, Index groups, double* mass,
                   double* hamiltonian) {
  const double *law = paths.laws + item * paths.states, *rows = paths.hamiltonian + item * paths.pairs();
  const Index actions = paths.actions;
  if (groups == paths.states) {
    std::copy_n(law, groups, mass);
    std::copy_n(rows, paths.pairs(), hamiltonian);
    return;
  }
  std::fill_n(mass, groups, 0.0);
  std::fill_n(hamiltonian, groups * actions, 0.0);
  for (Index s = 0; s < paths.states; ++s) {
    const double share = law[s] + 1e-100;  // An empty group takes the plain mean.
    mass[group_of[s]] += share;
    for (Index a = 0; a < actions; ++a)
      hamiltonian[group_of[s] * actions + a] += share * rows[s * actions + a];
  }
  for (Index i = 0; i < groups * actions; ++i) hamiltonian[i] /= mass[i / actions];
}

}  // namespace mfrl
