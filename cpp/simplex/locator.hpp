#pragma once

#include <algorithm>

#include "simplex/grid.hpp"

namespace mfrl {

// Finds the places of a block of laws on a grid. It holds them as [state, law], so that each step is a
// loop along the laws, which vectorises for any number of states.
//
// A place is a cell. The nearest point is a cell of one vertex. A Freudenthal cell has S vertices and the
// S - 1 falling fractions d_j; vertex j has weight d_(j-1) - d_j, where d_(-1) = 1 and d_(S-1) = 0.
class Locator {
 public:
  Locator(const Grid& grid, bool use_nearest, Index most_laws);

  Index capacity() const { return capacity_; }
  Index corners() const { return use_nearest_ ? 1 : grid_.states(); }

  // The laws go in either by state, or as rows [count, S].
  double* shares(Index state) { return &parts_[state * capacity_]; }
  void load(const double* laws, Index count);

  // Writes law i's cell to the rows i * stride of vertices [..., corners] and fractions [..., corners - 1].
  // It uses the laws up.
  template <class Rank>
  void locate(Index count, Rank* vertices, double* fractions, Index stride = 1);

 private:
  void round_to_nearest(Index count);
  void find_cells(Index count);

  const Grid& grid_;
  const bool use_nearest_;
  const Index capacity_;
  Aligned<double> parts_, sums_;
  Aligned<Index> ranks_;  // Row 0 is the first vertex, and row j the step from vertex j - 1 to vertex j.
  Aligned<std::int32_t> tails_;
};

// Calls visit(item, vertices, fractions) for the rows begin, ..., end - 1 of laws [..., S], in order.
template <class Visit>
void for_each_cell(const Grid& grid, bool use_nearest, const double* laws, Index begin, Index end,
                   Visit visit) {
  Locator locator(grid, use_nearest, end - begin);
  const Index corners = locator.corners(), block = locator.capacity();
  std::vector<Index> vertices(block * corners);
  std::vector<double> fractions(block * corners);
  for (Index first = begin; first < end; first += block) {
    const Index count = std::min(block, end - first);
    locator.load(laws + first * grid.states(), count);
    locator.locate(count, vertices.data(), fractions.data());
    for (Index i = 0; i < count; ++i) visit(first + i, &vertices[i * corners], &fractions[i * (corners - 1)]);
  }
}

// Interpolates over a cell of `corners` vertices. A vertex without weight adds exactly 0, however large its
// value.
template <class Rank>
inline double read_cell(const double* values, const Rank* vertices, const double* fractions, Index corners) {
  if (corners == 1) return values[vertices[0]];
  double sum = (1 - fractions[0]) * values[vertices[0]];
  for (Index j = 1; j + 1 < corners; ++j) sum += (fractions[j - 1] - fractions[j]) * values[vertices[j]];
  return sum + fractions[corners - 2] * values[vertices[corners - 1]];
}

// The vertex that a uniform draw picks, each by its weight.
template <class Rank>
inline Rank draw_vertex(const Rank* vertices, const double* fractions, Index corners, double draw) {
  Index position = 0;
  for (Index j = 0; j + 1 < corners; ++j) position += draw < fractions[j];
  return vertices[position];
}

}  // namespace mfrl
