#pragma once

#include "support/types.hpp"

namespace mfrl {

// What every kernel must keep: which actions are allowed, which states share a row, and the budgets.
struct Rules {
  Index states, actions, groups, budgets;
  const bool* allowed;    // [states, actions]
  const Index* group_of;  // [states]
  const double* usage;    // [budgets, states, actions], in units in which 1 is a usual use
  const double* limits;   // [budgets]: the joint law's usage is at most this,
  const bool* exact;      // [budgets]  or equal to it.
  const double* safe;     // A kernel that keeps every budget at every law.
  const bool* is_stock;   // [budgets]: whether the limit is for the sum over all steps.
  // Null, or the rules vary: `limits` then has a row for each case, and this says which `safe` kernel it has.
  const Index* safe_of;

  Index pairs() const { return states * actions; }
  Rules at(Index item) const {
    Rules found = *this;
    if (safe_of)
      found.limits += item * budgets, found.safe += safe_of[item] * pairs(), found.safe_of = nullptr;
    return found;
  }
  double use(Index budget, const double* law, const double* kernel) const;
  // Whether a kernel [states, actions] keeps the budgets at the law, up to rounding.
  bool fits(const double* law, const double* kernel) const;
};

// The kernel nearest to a softmax, in relative entropy weighted by the law, that keeps the budgets.
// It is the softmax of the logits less the usage times some multipliers, which Newton's method finds.
class Projection {
 public:
  explicit Projection(const Rules& rules);

  // Takes other limits for the same budgets.
  Projection& under(const Rules& rules) {
    rules_ = rules;
    return *this;
  }

  // From logits [groups, actions], to a kernel [states, actions] and its multipliers [budgets].
  void project(const double* law, const double* logits, double* kernel, double* multipliers);

  // Changes a kernel that overspends, as little as it can. Returns whether it did.
  bool cut_back(const double* law, double* kernel);

  // The prices [budgets] at which a small change in the use of each binding budget, made by moving its
  // multiplier, leaves the mean of `costs` [groups, actions] as it is.
  void prices(const double* law, const double* kernel, const double* multipliers, const double* costs,
              double* out);

  // After either call: a group's mean usage [budgets, groups, actions].
  const double* pooled_usage() const { return usage_.data(); }

 private:
  void pool(const double* law);
  void evaluate(double length);
  void measure();
  bool newton_direction(const double* multipliers);
  void search_line(double* multipliers);
  void solve_free(double ridge, double* sides);

  Rules rules_;
  const Index size_;
  std::vector<double> mass_, usage_, barred_, chances_, centred_, excess_, covariance_, direction_, logits_,
      trial_, system_;
  std::vector<char> is_free_;
};

}  // namespace mfrl
