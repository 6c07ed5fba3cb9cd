#include "population/counts.hpp"

#include <algorithm>

#include "population/binomial.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

// Adds one multinomial draw to out. It peels from the end, where running sums give each share without
// a subtraction: an outcome of chance 0 gets nobody, and no agent is lost to rounding.
void add_multinomial(Stream& stream, Index trials, const double* chances, std::vector<double>& sums,
                     Index* out) {
  if (trials == 0) return;
  const auto width = static_cast<Index>(sums.size());
  double sum = 0;
  for (Index j = 0; j < width; ++j) sums[j] = sum += chances[j];
  for (Index j = width - 1; j >= 0 && trials > 0; --j) {
    if (chances[j] == 0) continue;
    const Index drawn = chances[j] == sums[j] ? trials : binomial(stream, trials, chances[j] / sums[j]);
    out[j] += drawn;
    trials -= drawn;
  }
}

constexpr Index kWorkPerDraw = 32;

}  // namespace

void split_counts(const Index* counts, const double* chances, Index batch, Index groups, Index width, Key key,
                  Index* out) {
  parallel_for(batch, grain_for(kWorkPerDraw * groups * width), [&](Index begin, Index end) {
    std::vector<double> sums(width);
    std::fill(out + begin * groups * width, out + end * groups * width, 0);
    for (Index item = begin; item < end; ++item) {
      Stream stream(subkey(key, item));
      for (Index at = item * groups; at < (item + 1) * groups; ++at) {
        add_multinomial(stream, counts[at], chances + at * width, sums, out + at * width);
      }
    }
  });
}

void move_counts(const Index* counts, Coefficients transition, Index batch, Index states, Index actions,
                 Key key, Index* out) {
  parallel_for(batch, grain_for(kWorkPerDraw * states * actions * states), [&](Index begin, Index end) {
    std::vector<double> sums(states);
    std::fill(out + begin * states, out + end * states, 0);
    for (Index item = begin; item < end; ++item) {
      Stream stream(subkey(key, item));
      for (Index s = 0; s < states; ++s) {
        for (Index a = 0; a < actions; ++a) {
          add_multinomial(stream, counts[(item * states + s) * actions + a], transition.at(item, s, a), sums,
                          out + item * states);
        }
      }
    }
  });
}

void nearest_counts(const double* laws, Index batch, Index states, Index agents, Index* out) {
  parallel_for(batch, grain_for(states * states), [&](Index begin, Index end) {
    std::vector<double> remainders(states);
    for (Index item = begin; item < end; ++item) {
      Index* counts = out + item * states;
      Index missing = agents;
      for (Index s = 0; s < states; ++s) {
        remainders[s] = laws[item * states + s] * static_cast<double>(agents);
        missing -= counts[s] = std::min(static_cast<Index>(remainders[s]), missing);
      }
      for (Index s = 0; s < states; ++s) remainders[s] -= static_cast<double>(counts[s]);
      for (; missing > 0; --missing) {
        const auto largest = std::max_element(remainders.begin(), remainders.end());
        ++counts[largest - remainders.begin()];
        *largest -= 1;
      }
    }
  });
}

}  // namespace mfrl
