// Built without fused multiply-adds, which would break ties and give fractions below 0.
#include "simplex/locator.hpp"

#include <algorithm>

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

// Moves the smaller part one place back; a tie moves the second.
void rank_pair(Index count, const double* __restrict first, const double* __restrict second,
               double* __restrict first_place, double* __restrict second_place) {
  for (Index i = 0; i < count; ++i) {
    const double overtaken = first[i] < second[i] ? 1.0 : 0.0;
    first_place[i] += overtaken;
    second_place[i] += 1 - overtaken;
  }
}

}  // namespace

Locator::Locator(const Grid& grid, bool use_nearest, Index most_laws)
    : grid_(grid),
      use_nearest_(use_nearest),
      capacity_(std::min({most_laws, Index{64}, 1 + 2048 / grid.states()})),
      parts_(grid.states() * capacity_),
      wholes_(use_nearest ? parts_.size() : 0),
      places_(wholes_.size()),
      sums_(capacity_),
      missing_(capacity_),
      ranks_(corners() * capacity_),
      tails_(capacity_) {}

void Locator::load(const double* laws, Index count) {
  transpose<double>(count, grid_.states(), {laws, grid_.states()}, {parts_.data(), capacity_});
}

// Rounds down, and gives the missing units to the largest remainders, ties to the lowest index.
void Locator::round_to_nearest(Index count) {
  const Index states = grid_.states(), width = capacity_;
  const auto resolution = static_cast<double>(grid_.resolution());
  double* __restrict missing = missing_.data(), * __restrict sums = sums_.data();
  std::fill_n(missing, count, resolution);
  for (Index s = 0; s < states; ++s) {
    double* __restrict part = shares(s), * __restrict whole = &wholes_[s * width], * __restrict place = &places_[s * width];
    for (Index i = 0; i < count; ++i) {
      const double scaled = part[i] * resolution;
      whole[i] = static_cast<std::int32_t>(scaled);
      part[i] = scaled - whole[i];
      missing[i] -= whole[i];
      place[i] = 0;
    }
    for (Index before = 0; before < s; ++before)
      rank_pair(count, shares(before), part, &places_[before * width], place);
    if (s % 256 == 255) poll_interrupt();
  }
  Index* __restrict ranks = ranks_.data();
  std::int32_t* __restrict tails = tails_.data();
  for (Index s = states - 1; s > 0; --s) {
    const double *whole = &wholes_[s * width], *place = &places_[s * width];
    for (Index i = 0; i < count; ++i) {
      sums[i] += whole[i] + (place[i] < missing[i] ? 1.0 : 0.0);
      tails[i] = static_cast<std::int32_t>(sums[i] < resolution ? sums[i] : resolution);
    }
    const Index* offsets = grid_.offsets(s - 1);
    for (Index i = 0; i < count; ++i) ranks[i] -= offsets[tails[i]];
  }
}

void Locator::find_cells(Index count) {
  const Index states = grid_.states(), width = capacity_;
  const auto resolution = static_cast<double>(grid_.resolution());
  double* __restrict sums = sums_.data();
  std::int32_t* __restrict tails = tails_.data();
  for (Index s = states - 1; s > 0; --s) {
    double* __restrict part = shares(s);
    for (Index i = 0; i < count; ++i) {
      sums[i] += part[i];
      const double scaled = (sums[i] < 1 ? sums[i] : 1.0) * resolution;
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
  std::fill_n(sums_.data(), count, 0.0);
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
