"""Builds a model from a log of what agents did, and estimates what a policy that is chosen on it will really cost.

The entry points are `fit`, `calibrate`, `cross_validate` and `simulate_agents`, each in the file of its name, and
`read_log` in `log.py`.
`reading/` turns a user's table into arrays of indices, and `estimation/` holds the statistical methods.
"""
