"""Turns a policy into a decision for each real agent, and gives the reasons for it.

- `assign.py` has the public `assign`. `assignment.py` shares out the actions, for it and for the command `mfrl assign`.
- `roster.py` reads a list of agents from a file or a data frame, with the help of `log_columns.py` and `repeats.py`.
  `hidden_axes.py` copes with a list that lacks what the policy cannot see.
- `explain.py` has the public `explain`, whose benefits come from `marginal_costs.py` and `implied_prices.py`.
  `ranking.py` orders the agents by them.
"""
