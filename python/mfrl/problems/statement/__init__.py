"""The classes with which users state a problem, and the checks of what they give.

    base.py           `FiniteProblem`, the base class of all those below
    finite.py         `FiniteModel`: one agent's transition probabilities and cost
    population.py     such a model with N agents in place of infinitely many
    simulator.py      `Simulator`: a black box that samples a step of the whole population
    particles.py      `ParticleModel`: agents with continuous states
    continuous.py     `ContinuousModel`: such agents, stated by a drift and a volatility
    model_checks.py   the trial calls that check a `FiniteModel` when it is built
    rates.py          `euler_step`, for a model that is given in continuous time

Solvers do not use these classes directly, but their counterparts in `problems/dynamics/`.
"""
