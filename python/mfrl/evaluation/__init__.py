"""Runs policies on problems, to find their true costs and their paths.

Nothing here depends on a solver, so that a solver's mistake cannot hide in the cost that is reported for it.
"""
