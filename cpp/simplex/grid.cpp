#include "simplex/grid.hpp"

#include <algorithm>

#include "simplex/locator.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

// Turns the first corners - 1 entries, a cell's fractions, into its weights.
void to_weights(double* row, Index corners) {
  double above = 1;
  for (Index j = 0; j + 1 < corners; ++j) {
    const double fraction = row[j];
    row[j] = above - fraction;
    above = fraction;
  }
  row[corners - 1] = above;
}

template <class Body>
void locate_in_blocks(const Grid& grid, Index count, Index extra_work, Body body) {
  with_fixed_size(grid.states(), [&](auto fixed) {
    parallel_for(count, grain_for(grid.states() * grid.states() + extra_work), [&](Index begin, Index end) {
      Locator<fixed> locator(grid);
      body(locator, begin, end);
    });
  });
}

}  // namespace

Grid::Grid(Index states, Index resolution)
    : states_(states), resolution_(resolution), offsets_((states - 1) * (resolution + 1)) {
  const Index length = resolution + 1;
  for (Index tail = states - 2; tail >= 0; --tail) {
    Index* row = offsets_.data() + tail * length;
    // Pascal's rule: each row is the running sum of the next.
    for (Index x = 1; x < length; ++x) row[x] = row[x - 1] + (tail == states - 2 ? 1 : row[length + x]);
    size_ += row[resolution];
  }
}

void Grid::points(const Index* ranks, Index count, double* laws) const {
  const double scale = static_cast<double>(resolution_);
  parallel_for(count, grain_for(16 * states_), [&](Index begin, Index end) {
    for (Index item = begin; item < end; ++item) {
      double* law = laws + item * states_;
      Index rest = size_ - 1 - ranks[item], above = resolution_;
      for (Index tail = 0; tail + 1 < states_; ++tail) {
        const Index* row = offsets(tail);
        const Index x = tail + 2 == states_ ? rest : std::upper_bound(row, row + above + 1, rest) - row - 1;
        rest -= row[x];
        law[tail] = static_cast<double>(above - x) / scale;
        above = x;
      }
      law[states_ - 1] = static_cast<double>(above) / scale;
    }
  });
}

void Grid::nearest(const double* laws, Index count, Index* ranks) const {
  locate_in_blocks(*this, count, 0, [&](auto& locator, Index begin, Index end) {
    for (Index item = begin; item < end; ++item) ranks[item] = locator.nearest(laws + item * states_);
  });
}

void Grid::barycentric(const double* laws, Index count, Index* ranks, double* weights) const {
  locate_in_blocks(*this, count, 0, [&](auto& locator, Index begin, Index end) {
    const Index size = locator.states();
    for (Index at = begin * size; at < end * size; at += size) {
      locator.cell(laws + at, ranks + at, weights + at);
      to_weights(weights + at, size);
    }
  });
}

void Grid::read(const double* values, Index width, const Index* layers, const double* laws, Index count,
                bool use_nearest, double* out) const {
  const Index corners = use_nearest ? 1 : states_;
  locate_in_blocks(*this, count, corners * width, [&](auto& locator, Index begin, Index end) {
    std::vector<Index> vertices(states_);
    std::vector<double> weights(states_);
    for (Index item = begin; item < end; ++item) {
      locator.project(laws + item * states_, use_nearest, vertices.data(), weights.data());
      to_weights(weights.data(), corners);
      double* sum = out + item * width;
      std::fill_n(sum, width, 0.0);
      for (Index j = 0; j < corners; ++j) {
        const double weight = weights[j];
        if (weight == 0) continue;
        const double* row = values + (layers[item] * size_ + vertices[j]) * width;
        for (Index k = 0; k < width; ++k) sum[k] += weight * row[k];
      }
    }
  });
}

}  // namespace mfrl
