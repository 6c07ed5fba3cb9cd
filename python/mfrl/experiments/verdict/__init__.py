"""Evaluates an experiment's policies once its solvers have finished, and builds the contents of `summary.json`.

Each policy's true cost is set beside a constant control, a benchmark plan, the solver's own estimate and, for a convex
model, a proven lower bound. Start at `summary.summarise_experiment`. `row.Row` describes one result.
"""
