#include "tabular/table.hpp"

#include <utility>

#include "simplex/locator.hpp"
#include "support/threads.hpp"

namespace mfrl {
namespace {

// Stores the cells of the locator's laws at the entries first, first + stride, ...
void store_cells(const Table& table, Locator& locator, Index count, Index first, Index stride) {
  locator.locate(count, table.vertices + first * table.corners, table.fractions + first * (table.corners - 1),
                 stride);
}

void add(Index count, const double* __restrict left, const double* __restrict right, double* __restrict out) {
  for (Index i = 0; i < count; ++i) out[i] = left[i] + right[i];
}

// For a block of points, what each group of states adds to the next law and to the cost under each of its
// rows. A control's outcome is the sum of one such share per group. An outcome is [S + 1, point], the cost
// last.
class Shares {
 public:
  Shares(Index states, const Choices& choices, Index block)
      : states_(states),
        block_(block),
        size_((states + 1) * block),
        choices_(choices),
        shares_(choices.starts[choices.groups] * size_),
        sums_(choices.groups * size_),
        flow_(size_) {}

  void compute(const double* laws, Index first, Index count, const Moves& moves, Coefficients cost) {
    std::ranges::fill(shares_, 0.0);
    for (Index s = 0; s < states_; ++s) {
      const Index* range = choices_.starts + choices_.group_of[s];
      for (Index a = 0; a < moves.actions; ++a) {
        std::ranges::fill(flow_, 0.0);
        for (Index i = 0; i < count; ++i) {
          const double mass = laws[(first + i) * states_ + s];
          moves.for_each(first + i, s, a,
                         [&](Index to, double chance) { flow_[to * block_ + i] += mass * chance; });
          flow_[states_ * block_ + i] = mass * *cost.at(first + i, s, a);
        }
        for (Index row = range[0]; row < range[1]; ++row) {
          const double chance = choices_.rows[row * moves.actions + a];
          double* share = &shares_[row * size_];
          for (Index j = 0, size = chance == 0 ? 0 : size_; j < size; ++j) share[j] += chance * flow_[j];
        }
      }
    }
  }

  // Controls must come in order, as each reuses the sums over the groups whose rows have not changed.
  void outcome(Index control, double* law, double* costs) {
    const Index last_group = choices_.groups - 1;
    update_sums(last_group, control);
    const double *sum = &sums_[last_group * size_], *last = share(last_group, control);
    add(size_ - block_, sum, last, law);
    add(block_, sum + size_ - block_, last + size_ - block_, costs);
  }

 private:
  const double* share(Index group, Index digits) const {
    return &shares_[(choices_.starts[group] + digits % choices_.count(group)) * size_];
  }

  // sums_[group] is over the groups before it; `digits` ends with the row of `group`.
  void update_sums(Index group, Index digits) {
    const Index radix = choices_.count(group);
    if (group == 0 || digits % radix != 0) return;
    update_sums(group - 1, digits / radix);
    add(size_, &sums_[(group - 1) * size_], share(group - 1, digits / radix), &sums_[group * size_]);
  }

  const Index states_, block_, size_;
  const Choices choices_;
  Aligned<double> shares_, sums_, flow_;
};

}  // namespace

void joint_laws(const double* points, const double* kernels, Index controls, Index states, Index actions,
                Index first, Index count, double* out) {
  with_fixed_size<3>(actions, [&](auto fixed) {
    const Index width = fixed ? fixed : actions;
    Index point = first / controls, control = first % controls;
    for (Index item = 0; item < count; ++item) {
      const double* kernel = kernels + control * states * width;
      for (Index s = 0; s < states; ++s) {
        const double mass = points[point * states + s];
        for (Index a = 0; a < width; ++a) *out++ = mass * kernel[s * width + a];
      }
      if (++control == controls) control = 0, ++point;
    }
  });
}

void fill_from_joint_laws(const Table& table, const Grid& grid, Index first, const double* joint, Index count,
                          const Moves& moves, Coefficients cost) {
  const Index actions = moves.actions;
  with_fixed_size(grid.states(), [&](auto fixed) {
    parallel_for(count, grain_for(grid.states() * grid.states() * actions), [&](Index begin, Index end) {
      Locator locator(grid, table.corners == 1, end - begin);
      const Index states = fixed ? fixed : grid.states();
      auto law = scratch<double, fixed>(states), scattered = law;
      for (Index size = 0; begin < end; begin += size) {
        size = std::min(locator.capacity(), end - begin);
        for (Index item = begin; item < begin + size; ++item) {
          double paid = 0;
          std::ranges::fill(law, 0.0);
          for (Index s = 0; s < states; ++s) {
            for (Index a = 0; a < actions; ++a) {
              const double mass = joint[(item * states + s) * actions + a];
              if (moves.targets) {
                moves.for_each(item, s, a, [&](Index to, double chance) { scattered[to] += mass * chance; });
              } else {  // Of a fixed length, so that the law stays in registers.
                const double* chances = moves.chances.at(item, s, a);
                for (Index next = 0; next < states; ++next) law[next] += mass * chances[next];
              }
              paid += mass * *cost.at(item, s, a);
            }
          }
          for (Index s = 0; s < states; ++s)
            locator.shares(s)[item - begin] = law[s] + std::exchange(scattered[s], 0);
          table.costs[first + item * table.outcomes] = paid;
        }
        store_cells(table, locator, size, first + begin * table.outcomes, table.outcomes);
      }
    });
  });
}

void fill_from_state_laws(const Table& table, const Grid& grid, Index first, const double* laws, Index count,
                          const Choices& choices, const Moves& moves, Coefficients cost) {
  const Index states = grid.states(), stride = table.controls * table.outcomes;
  const Index block = std::min<Index>(32, 1 + 65536 / (states * choices.starts[choices.groups]));
  parallel_for(count, block * grain_for(block * states * table.controls), [&](Index begin, Index end) {
    Locator locator(grid, table.corners == 1, std::min(block, end - begin));
    Shares shares(states, choices, locator.capacity());
    Aligned<double> costs(locator.capacity());
    for (Index size = 0; begin < end; begin += size) {
      size = std::min(locator.capacity(), end - begin);
      shares.compute(laws, begin, size, moves, cost);
      for (Index control = 0; control < table.controls; ++control) {
        const Index entry = first + begin * stride + control * table.outcomes;
        shares.outcome(control, locator.shares(0), costs.data());
        for (Index i = 0; i < size; ++i) table.costs[entry + i * stride] = costs[i];
        store_cells(table, locator, size, entry, stride);
        if (control % 4096 == 4095) poll_interrupt();
      }
    }
  });
}

}  // namespace mfrl
