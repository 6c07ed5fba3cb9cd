// The Markov chain approximation of a diffusion. Each axis moves independently, in two stages whose sum has
// the step's mean exactly, and its variance too unless that is smaller than the grid can show.
//
// 1. The agent goes to the node nearest to the mean, or to a neighbour of that. If the mean lies f beyond
//    the node, the probabilities (b + f² - f) / 2, 1 - b - f² and (b + f² + f) / 2 give the variance b.
//    With b = 1/4 they are the quadratic B-spline. That adds the same variance wherever the mean lies.
//    Linear weights would add f (1 - f), and so would reward agents for aiming at the nodes.
// 2. A symmetric noise, which is nearly normal, adds the rest of the variance.
#include "population/diffusion.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "support/threads.hpp"

namespace mfrl {
namespace {

constexpr double kSplineVariance = 0.25;
constexpr double kFarthestMean = 1e9;    // A mean is clamped to this, so that it fits in an integer.
constexpr double kSameVariance = 1e-12;  // The noise is computed again only if its variance changes by more.
// In variances. Mass at that distance keeps a normal's fourth moment.
constexpr double kSquaredTailNode = 3.0;

// The step along one axis: `weights[j]` is the probability of the node `nodes[j]`.
class AxisStep {
 public:
  explicit AxisStep(const DiffusionAxis& axis)
      : weights(axis.width()), nodes(axis.width()), axis_(axis), noise_(axis.width() + 2) {}

  void set(Index item, Index state, Index action) {
    const double mean = std::clamp(*axis_.means.at(item, state, action), -kFarthestMean, kFarthestMean);
    const double variance = *axis_.variances.at(item, state, action);
    const double nearest = std::floor(mean + 0.5);
    const double offset = mean - nearest;
    // No distribution on the nodes with this mean has a variance under the last of these.
    const double first_variance = std::max({std::min(variance, kSplineVariance), axis_.least_variance,
                                            std::abs(offset) * (1 - std::abs(offset))});
    set_noise(std::max(variance - kSplineVariance, 0.0));

    const double second_moment = first_variance + offset * offset;
    const double down = std::max((second_moment - offset) / 2, 0.0);
    const double up = std::max((second_moment + offset) / 2, 0.0);
    const double stay = 1 - second_moment;
    const Index width = axis_.width();
    for (Index j = 0; j < width; ++j)
      weights[j] = up * noise_[j] + stay * noise_[j + 1] + down * noise_[j + 2];

    const Index first = static_cast<Index>(nearest) - axis_.radius - 1;
    if (first >= 0 && first + width <= axis_.count) {
      for (Index j = 0; j < width; ++j) nodes[j] = static_cast<std::int32_t>(first + j);
    } else {
      for (Index j = 0; j < width; ++j) nodes[j] = static_cast<std::int32_t>(inside(first + j));
    }
  }

  std::vector<double> weights;
  std::vector<std::int32_t> nodes;

 private:
  // Returns the node at which an agent arrives who heads for one that may lie beyond the edges.
  Index inside(Index node) const {
    const Index count = axis_.count;
    if (axis_.boundary == DiffusionAxis::Boundary::kOpen) return std::clamp<Index>(node, 0, count - 1);
    const Index period = axis_.boundary == DiffusionAxis::Boundary::kWrap ? count : 2 * count;
    const Index folded = (node % period + period) % period;
    return folded < count ? folded : period - 1 - folded;
  }

  // Makes `noise_` a distribution with this variance on the offsets from -radius to radius, with two zeros at
  // each end. It is the normal density at the nodes, mixed with a little mass that corrects its variance.
  void set_noise(double variance) {
    if (std::abs(variance - noise_variance_) <= kSameVariance * variance) return;
    noise_variance_ = variance;
    const Index radius = axis_.radius;
    double* centre = noise_.data() + radius + 2;
    double total = centre[0] = 1;
    double second_moment = 0;
    for (Index j = 1; j <= radius; ++j) {
      const auto squared = static_cast<double>(j * j);
      centre[j] = centre[-j] = variance > 0 ? std::exp(-squared / (2 * variance)) : 0;
      total += 2 * centre[j];
      second_moment += 2 * centre[j] * squared;
    }
    const double sampled = second_moment / total;
    // The correction is at the centre if the sampled variance is too large, and otherwise out in the tails.
    const double tail_node = std::min(std::ceil(std::sqrt(kSquaredTailNode * variance)), 1.0 * radius);
    const double node = sampled < variance ? tail_node : 0;
    const double difference = node * node - sampled;
    const double share = difference == 0 ? 0 : std::clamp((variance - sampled) / difference, 0.0, 1.0);
    for (Index j = -radius; j <= radius; ++j) centre[j] *= (1 - share) / total;
    centre[static_cast<Index>(node)] += share / 2;
    centre[-static_cast<Index>(node)] += share / 2;
  }

  const DiffusionAxis& axis_;
  std::vector<double> noise_;
  double noise_variance_ = -1;
};

// Calls visit(agent, item, along the first axis, along the last) for each agent. On a line, the two are the
// same.
template <class Visit>
void for_each_step(const Diffusion& diffusion, Visit visit) {
  const Index actions = diffusion.actions;
  const Index rows = diffusion.batch * diffusion.states;
  parallel_for(rows, grain_for(actions * diffusion.width()), [&](Index begin, Index end) {
    AxisStep first(diffusion.axes[0]), last(diffusion.axes[diffusion.dimensions - 1]);
    for (Index row = begin; row < end; ++row) {
      const Index item = row / diffusion.states, state = row % diffusion.states;
      for (Index action = 0; action < actions; ++action) {
        if (diffusion.dimensions == 2) first.set(item, state, action);
        last.set(item, state, action);
        visit(row * actions + action, item, first, last);
      }
    }
  });
}

}  // namespace

void diffusion_transitions(const Diffusion& diffusion, double* probabilities, std::int32_t* targets) {
  const bool is_plane = diffusion.dimensions == 2;
  const DiffusionAxis& last_axis = diffusion.axes[diffusion.dimensions - 1];
  const Index width = diffusion.width(), columns = last_axis.width();
  const auto stride = static_cast<std::int32_t>(last_axis.count);
  for_each_step(diffusion, [&](Index agent, Index, const AxisStep& first, const AxisStep& last) {
    for (Index i = 0, at = agent * width; at < (agent + 1) * width; ++i, at += columns) {
      const double weight = is_plane ? first.weights[i] : 1;
      const std::int32_t row_start = is_plane ? first.nodes[i] * stride : 0;
      for (Index j = 0; j < columns; ++j) {
        probabilities[at + j] = weight * last.weights[j];
        targets[at + j] = row_start + last.nodes[j];
      }
    }
  });
}

void diffusion_expect(const Diffusion& diffusion, const double* values, double* out) {
  const bool is_plane = diffusion.dimensions == 2;
  const DiffusionAxis& last_axis = diffusion.axes[diffusion.dimensions - 1];
  const Index columns = last_axis.width(), rows = diffusion.width() / columns;
  for_each_step(diffusion, [&](Index agent, Index item, const AxisStep& first, const AxisStep& last) {
    double sum = 0;
    for (Index i = 0; i < rows; ++i) {
      const double* row =
          values + item * diffusion.states + (is_plane ? first.nodes[i] * last_axis.count : 0);
      double row_sum = 0;
      for (Index j = 0; j < columns; ++j) row_sum += last.weights[j] * row[last.nodes[j]];
      sum += is_plane ? first.weights[i] * row_sum : row_sum;
    }
    out[agent] = sum;
  });
}

}  // namespace mfrl
