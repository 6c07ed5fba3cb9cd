#pragma once

#include <cstdint>

#include "support/types.hpp"

namespace mfrl {

using Key = std::uint64_t;
constexpr Key kGolden = 0x9e3779b97f4a7c15;

// The SplitMix64 finaliser.
inline Key scramble(Key x) {
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return x ^ (x >> 31);
}

// The key of one work item. Streams belong to items, so threads cannot change a result.
inline Key subkey(Key key, Index item) { return scramble(key + kGolden * (static_cast<Key>(item) + 1)); }

// SplitMix64. It costs nothing to start, and most work items draw only a few numbers.
class Stream {
 public:
  explicit Stream(Key key) : state_(key) {}

  std::uint64_t bits() { return scramble(state_ += kGolden); }

  // In [0, 1).
  double uniform() { return static_cast<double>(static_cast<Index>(bits() >> 11)) * 0x1p-53; }

  // In [0, count).
  Index below(Index count) { return static_cast<Index>((static_cast<__uint128_t>(bits()) * count) >> 64); }

  // An index, drawn by the running sums of its chances.
  Index pick(const double* cumulative, Index count) {
    if (count == 1) return 0;
    const double draw = uniform();
    Index picked = 0;
    for (Index i = 0; i + 1 < count; ++i) picked += draw >= cumulative[i];
    return picked;
  }

 private:
  Key state_;
};

}  // namespace mfrl
