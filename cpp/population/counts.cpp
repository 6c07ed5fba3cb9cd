#include "population/counts.hpp"

#include <algorithm>

#include "population/binomial.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

// Multinomial draws. It peels from the end, where running sums give each share without a subtraction:
// an outcome of chance 0 gets nobody, and no agent is lost to rounding.
class Multinomial {
 public:
  void add_outcome(Index target, double chance) {
    if (chance != 0)
      outcomes_.push_back({target, chance, chance + (outcomes_.empty() ? 0 : outcomes_.back().sum)});
  }

  // Adds to out[target], and forgets the outcomes.
  void draw(Stream& stream, Index trials, Index* out) {
    for (auto at = outcomes_.rbegin(); at != outcomes_.rend() && trials > 0; ++at) {
      const Index drawn = at->chance == at->sum ? trials : binomial(stream, trials, at->chance / at->sum);
      out[at->target] += drawn;
      trials -= drawn;
    }
    outcomes_.clear();
  }

 private:
  struct Outcome {
    Index target;
    double chance, sum;
  };
  std::vector<Outcome> outcomes_;
};

constexpr Index kWorkPerDraw = 32;

}  // namespace

void split_counts(const Index* counts, const double* chances, Index batch, Index groups, Index width, Key key,
                  Index* out) {
  parallel_for(batch, grain_for(kWorkPerDraw * groups * width), [&](Index begin, Index end) {
    Multinomial split;
    std::fill(out + begin * groups * width, out + end * groups * width, 0);
    for (Index item = begin; item < end; ++item) {
      Stream stream(subkey(key, item));
      for (Index at = item * groups; at < (item + 1) * groups; ++at) {
        if (counts[at] == 0) continue;
        for (Index j = 0; j < width; ++j) split.add_outcome(j, chances[at * width + j]);
        split.draw(stream, counts[at], out + at * width);
      }
    }
  });
}

void move_counts(const Index* counts, const Moves& moves, Index batch, Index states, Key key, Index* out) {
  const Index entries = moves.starts ? moves.width : states * moves.actions * moves.width;
  parallel_for(batch, grain_for(kWorkPerDraw * entries), [&](Index begin, Index end) {
    Multinomial split;
    std::fill(out + begin * states, out + end * states, 0);
    for (Index item = begin; item < end; ++item) {
      Stream stream(subkey(key, item));
      for (Index s = 0; s < states; ++s) {
        for (Index a = 0; a < moves.actions; ++a) {
          const Index trials = counts[(item * states + s) * moves.actions + a];
          if (trials == 0) continue;
          moves.for_each(item, s, a, [&](Index to, double chance) { split.add_outcome(to, chance); });
          split.draw(stream, trials, out + item * states);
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
