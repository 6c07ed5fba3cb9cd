#pragma once

#include <bit>
#include <cstdint>

#include "support/types.hpp"

namespace mfrl {

using Key = std::uint64_t;

// The SplitMix64 finaliser.
inline Key scramble(Key x) {
  x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
  x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
  return x ^ (x >> 31);
}

// The key of one work item. Streams belong to items, so threads cannot change a result.
inline Key subkey(Key key, Index item) {
  return scramble(key + 0x9e3779b97f4a7c15 * (static_cast<Key>(item) + 1));
}

// One step of xoshiro256++, on single words or on vectors of them.
template <class Word>
inline Word xoshiro_next(Word (&state)[4]) {
  const Word sum = state[0] + state[3];
  const Word result = ((sum << 23) | (sum >> 41)) + state[0];
  const Word shifted = state[1] << 17;
  state[2] ^= state[0];
  state[3] ^= state[1];
  state[1] ^= state[2];
  state[0] ^= state[3];
  state[2] ^= shifted;
  state[3] = (state[3] << 45) | (state[3] >> 19);
  return result;
}

class Stream {
 public:
  explicit Stream(Key key) : state_{subkey(key, 0), subkey(key, 1), subkey(key, 2), subkey(key, 3)} {}

  std::uint64_t bits() { return xoshiro_next(state_); }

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
  std::uint64_t state_[4];
};

}  // namespace mfrl
