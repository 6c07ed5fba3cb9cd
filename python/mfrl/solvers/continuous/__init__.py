"""How the solvers of finite models are used for a `ContinuousModel`. No search for a plan or an equilibrium is here.

menus.py         the finitely many actions that each node of the grid may take
polishing.py     turns a solution on the grid into continuous actions
refinement.py    solves with ever narrower menus, until a finer one would gain little
trials.py        measures policies on real particles, and warns if the grid has misled
planner.py       the plans and policies of `solve`
feedback.py      how a plan's actions should react if chance moves the population's mean
results.py       the results of `pontryagin`, `equilibrium` and `stationary_equilibrium` for such a model
"""
