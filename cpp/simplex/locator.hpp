#pragma once

#include <algorithm>

#include "simplex/grid.hpp"

namespace mfrl {

// Finds a law's place on a grid of Fixed states (0: any number). Counting replaces sorting, since for
// a few states comparisons without branches are several times faster.
template <int Fixed>
class Locator {
 public:
  explicit Locator(const Grid& grid)
      : grid_(grid),
        whole_(scratch<Index, Fixed>(grid.states())),
        part_(scratch<double, Fixed>(grid.states())) {}

  Index states() const { return Fixed ? Fixed : grid_.states(); }

  // Rounds down, and gives the missing units to the largest remainders, ties to the lowest index.
  Index nearest(const double* law) {
    const Index size = states(), resolution = grid_.resolution();
    Index missing = resolution;
    for (Index s = 0; s < size; ++s) {
      const double scaled = unfused(law[s] * static_cast<double>(resolution));
      whole_[s] = static_cast<Index>(scaled);
      part_[s] = scaled - static_cast<double>(whole_[s]);
      missing -= whole_[s];
    }
    Index rank = grid_.size() - 1, tail = 0;
    for (Index s = size - 1; s > 0; --s) {
      tail += whole_[s] + (place(s, size) < missing);
      rank -= grid_.offsets(s - 1)[std::min(tail, resolution)];
    }
    return rank;
  }

  // The Freudenthal cell: S vertices, and the S - 1 falling fractions d_j. Vertex j has weight
  // d_(j-1) - d_j, where d_(-1) = 1 and d_(S-1) = 0.
  template <class Rank>
  void cell(const double* law, Rank* vertices, double* fractions) {
    const Index tails = states() - 1, resolution = grid_.resolution();
    Index rank = grid_.size() - 1;
    double tail = 0;
    for (Index i = tails - 1; i >= 0; --i) {
      tail += law[i + 1];
      const double scaled = unfused(std::min(tail, 1.0) * static_cast<double>(resolution));
      // A tail sum at the top is the far end of the cell below, which keeps every vertex inside.
      const Index floor = std::min(static_cast<Index>(scaled), resolution - 1);
      const Index* offset = grid_.offsets(i) + floor;
      part_[i] = scaled - static_cast<double>(floor);
      whole_[i] = offset[0] - offset[1];
      rank -= offset[0];
    }
    if constexpr (Fixed > 0) {
      // A stable bubble sort, which unrolls into a few instructions on registers.
      for (Index last = tails - 1; last > 0; --last) {
        for (Index i = 0; i < last; ++i) {
          const double left = part_[i], right = part_[i + 1];
          const Index swap = (whole_[i] ^ whole_[i + 1]) & -Index{left < right};
          part_[i] = std::max(left, right);
          part_[i + 1] = std::min(left, right);
          whole_[i] ^= swap;
          whole_[i + 1] ^= swap;
        }
      }
    }
    for (Index i = 0; i < tails; ++i) {
      const Index position = Fixed ? i : place(i, tails);
      fractions[position] = part_[i];
      vertices[position + 1] = static_cast<Rank>(whole_[i]);
    }
    vertices[0] = static_cast<Rank>(rank);
    for (Index j = 0; j < tails; ++j) vertices[j + 1] += vertices[j];
  }

  // Either projection, as a cell of one vertex or of S.
  template <class Rank>
  void project(const double* law, bool use_nearest, Rank* vertices, double* fractions) {
    if (use_nearest) {
      vertices[0] = static_cast<Rank>(nearest(law));
    } else {
      cell(law, vertices, fractions);
    }
  }

 private:
  // Keeps a product from fusing with the next subtraction, which would break ties and signs.
  static double unfused(double product) {
#if defined(__x86_64__)
    asm("" : "+x"(product));
#else
    asm("" : "+m"(product));
#endif
    return product;
  }

  // The position of part i in falling order.
  Index place(Index i, Index count) const {
    Index ahead = 0;
    for (Index j = 0; j < i; ++j) ahead += part_[j] >= part_[i];
    for (Index j = i + 1; j < count; ++j) ahead += part_[j] > part_[i];
    return ahead;
  }

  const Grid& grid_;
  decltype(scratch<Index, Fixed>(0)) whole_;
  decltype(scratch<double, Fixed>(0)) part_;
};

// Interpolates over a cell of `corners` vertices.
template <class Rank>
inline double read_cell(const double* values, const Rank* vertices, const double* fractions, Index corners) {
  double previous = values[vertices[0]], sum = previous;
  for (Index j = 1; j < corners; ++j) {
    const double value = values[vertices[j]];
    sum += fractions[j - 1] * (value - previous);
    previous = value;
  }
  return sum;
}

// The vertex that a uniform draw picks, each by its weight.
template <class Rank>
inline Rank draw_vertex(const Rank* vertices, const double* fractions, Index corners, double draw) {
  Index position = 0;
  for (Index j = 0; j + 1 < corners; ++j) position += draw < fractions[j];
  return vertices[position];
}

}  // namespace mfrl
