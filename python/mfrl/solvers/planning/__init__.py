"""The search for a *plan*, which is a kernel for each step from one start, and the bounds and equilibria built on it.

Begin with `plan.py`, which defines the function that is minimised. `search.py` minimises it, with the algorithms in
`planners/`. The public functions are in `pontryagin.py`, `bound.py`, `equilibrium.py`, `exploitability.py` and
`building_blocks.py`.
"""
