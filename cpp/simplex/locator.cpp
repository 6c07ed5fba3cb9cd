// Built without fused multiply-adds, which would break ties and give fractions below 0.
#include "simplex/locator.hpp"

#include <algorithm>
#include <cmath>

#include "support/products.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

// Puts the larger part first, with its step. Equal parts keep their order.
void order_pair(Index count, double* __restrict first, double* __restrict second,
                Index* __restrict first_step, Index* __restrict second_step) {
  for (Index i = 0; i < count; ++i) {
    const double left = first[i], right = second[i];
    const Index swap = (first_step[i] ^ second_step[i]) & -Index{left < right};
    first[i] = std::max(left, right);
    second[i] = std::min(left, right);
    first_step[i] ^= swap;
    second_step[i] ^= swap;
  }
}

// Rounds down, and gives the missing units to the largest remainders, ties to the lowest index. Writes the
// tail sums of the counts. For a fixed number of states it all unrolls into one loop on registers.
template <int Fixed>
[[gnu::noinline]] void round_tails(Index count, Index any_states, Index width, double resolution,
                                   const double* __restrict laws, std::int32_t* __restrict tails) {
  const Index states = Fixed ? Fixed : any_states;
  auto whole = scratch<double, Fixed>(states), part = whole;
#pragma GCC ivdep
  for (Index i = 0; i < count; ++i) {
    double missing = resolution, tail = 0;
#pragma GCC unroll 6
    for (Index s = 0; s < states; ++s) {
      const double scaled = laws[s * width + i] * resolution;
      missing -= whole[s] = static_cast<std::int32_t>(scaled);
      part[s] = scaled - whole[s];
    }
#pragma GCC unroll 6
    for (Index s = states - 1; s > 0; --s) {
      double left = missing;
#pragma GCC unroll 6
      for (Index other = 0; other < states; ++other) {
        if (other != s) left -= (other < s ? part[other] >= part[s] : part[other] > part[s]) ? 1.0 : 0.0;
      }
      tail += whole[s] + (left > 0 ? 1.0 : 0.0);
      tails[s * width + i] = static_cast<std::int32_t>(tail < resolution ? tail : resolution);
      if (!Fixed && s % 1024 == 0) poll_interrupt();
    }
  }
}

}  // namespace

Locator::Locator(const Grid& grid, bool use_nearest, Index most_laws)
    : grid_(grid),
      use_nearest_(use_nearest),
      capacity_(std::min({most_laws, Index{64}, 1 + 2048 / grid.states()})),
      parts_(grid.states() * capacity_),
      sums_(capacity_),
      ranks_(corners() * capacity_),
      tails_(parts_.size()) {}

void Locator::load(const double* laws, Index count) {
  transpose<double>(count, grid_.states(), {laws, grid_.states()}, {parts_.data(), capacity_});
}

void Locator::round_to_nearest(Index count) {
  const Index states = grid_.states();
  with_fixed_size(states, [&](auto fixed) {
    round_tails<fixed>(count, states, capacity_, static_cast<double>(grid_.resolution()), parts_.data(),
                       tails_.data());
  });
  Index* __restrict ranks = ranks_.data();
  for (Index s = 1; s < states; ++s) {
    const Index* offsets = grid_.offsets(s - 1);
    const std::int32_t* tails = &tails_[s * capacity_];
    for (Index i = 0; i < count; ++i) ranks[i] -= offsets[tails[i]];
  }
}

void Locator::find_cells(Index count) {
  const Index states = grid_.states(), width = capacity_;
  const auto resolution = static_cast<double>(grid_.resolution());
  double* __restrict sums = sums_.data();
  std::fill_n(sums, count, 0.0);
  std::int32_t* __restrict tails = tails_.data();
  for (Index s = states - 1; s > 0; --s) {
    double* __restrict part = shares(s);
    for (Index i = 0; i < count; ++i) {
      sums[i] += part[i];
      // A sum within rounding of a grid line is on it. Else a far vertex would get a weight of 1e-16.
      const double exact = (sums[i] < 1 ? sums[i] : 1.0) * resolution, line = (exact + 0x1p52) - 0x1p52;
      const double scaled = std::abs(exact - line) <= 0x1p-49 * line ? line : exact;
      // A tail sum at the top is the far end of the cell below, which keeps every vertex inside.
      tails[i] = static_cast<std::int32_t>(scaled < resolution - 1 ? scaled : resolution - 1);
      part[i] = scaled - tails[i];
    }
    const Index* offsets = grid_.offsets(s - 1);
    Index* __restrict ranks = ranks_.data(), * __restrict steps = &ranks_[s * width];
    for (Index i = 0; i < count; ++i) {
      const Index here = offsets[tails[i]], above = offsets[tails[i] + 1];
      ranks[i] -= here;
      steps[i] = here - above;
    }
  }
  // A bubble sort has no branch that depends on the laws.
  for (Index last = states - 1; last > 1; --last) {
    for (Index s = 1; s < last; ++s)
      order_pair(count, shares(s), shares(s + 1), &ranks_[s * width], &ranks_[(s + 1) * width]);
    if (last % 256 == 0) poll_interrupt();
  }
}

template <class Rank>
void Locator::locate(Index count, Rank* vertices, double* fractions, Index stride) {
  std::fill_n(ranks_.data(), count, grid_.size() - 1);
  use_nearest_ ? round_to_nearest(count) : find_cells(count);
  with_fixed_size(corners(),
                  [&, width = capacity_, ranks = ranks_.data(), parts = parts_.data()](auto fixed) {
                    const Index size = fixed ? fixed : corners();
                    for (Index i = 0, row = 0; i < count; ++i, row += stride) {
                      Index rank = 0;
                      for (Index j = 0; j < size; ++j)
                        vertices[row * size + j] = static_cast<Rank>(rank += ranks[j * width + i]);
                      for (Index j = 1; j < size; ++j)
                        fractions[row * (size - 1) + j - 1] = parts[j * width + i];
                    }
                  });
}

template void Locator::locate(Index, std::int32_t*, double*, Index);
template void Locator::locate(Index, Index*, double*, Index);

}  // namespace mfrl
