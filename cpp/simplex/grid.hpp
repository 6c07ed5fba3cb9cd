#pragma once

#include <vector>

#include "support/types.hpp"

namespace mfrl {

// The laws counts / resolution, in lexicographic order.
//
// With tail sums x_i = counts[i + 1] + ... + counts[S - 1], the combinatorial number system gives
// rank = size - 1 - sum_i offset(i, x_i).
class Grid {
 public:
  Grid(Index states, Index resolution);

  Index states() const { return states_; }
  Index resolution() const { return resolution_; }
  Index size() const { return size_; }
  const Index* offsets(Index tail) const { return offsets_.data() + tail * (resolution_ + 1); }

  // All of these take and fill `count` rows.
  void points(const Index* ranks, Index count, double* laws) const;
  void nearest(const double* laws, Index count, Index* ranks) const;
  void barycentric(const double* laws, Index count, Index* ranks, double* weights) const;

  // Reads values [layer, size, width] at each law, in the layer given for it.
  void read(const double* values, Index width, const Index* layers, const double* laws, Index count,
            bool use_nearest, double* out) const;

 private:
  Index states_, resolution_, size_ = 1;
  std::vector<Index> offsets_;
};

}  // namespace mfrl
