"""The problems that mfrl solves: how users state them, and how solvers and evaluation see them.

statement/      the classes that users build: `FiniteModel`, `Simulator`, `ParticleModel`, `ContinuousModel`
dynamics/       what solvers see of those: a population that can be moved forward a step at a time
continuous/     the inside of a `ContinuousModel`: its formulas, its particles and its grid
constraints/    allowed actions, budgets, caps and boxes of continuous actions
lq/             linear-quadratic problems, which have continuous states and solvers of their own
spec.py         the description of a problem without its code, which a saved policy carries
objective.py    the discount and the horizon
noise.py        the common noise, a random shock that all agents share
"""
