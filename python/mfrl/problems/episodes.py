"""Episodes that run side by side."""

from dataclasses import dataclass

import numpy as np

from mfrl.problems.base import Crowds, FiniteProblem
from mfrl.support.checks import Floats, Ints


@dataclass
class Episodes:
    """The populations, times and common noise of a batch of episodes.

    `noise` indexes the value that the coming step will use. The planner sees it only if it is a regime.
    """

    problem: FiniteProblem
    crowds: Crowds
    t: Ints
    noise: Ints

    @classmethod
    def start(
        cls,
        problem: FiniteProblem,
        crowds: Crowds,
        rng: np.random.Generator,
        t: Ints | None = None,
        regimes: Ints | None = None,
    ) -> "Episodes":
        """By default they start at time 0, in the initial regime."""
        if regimes is not None and problem._spec.has_regimes:
            noise = regimes
        elif problem.common_noise is not None:
            noise = problem.common_noise._first(len(crowds), rng)
        else:
            noise = np.zeros(len(crowds), np.int64)
        return cls(problem, crowds, np.zeros_like(noise) if t is None else t, noise)

    @classmethod
    def start_anywhere(cls, problem: FiniteProblem, crowds: Crowds, rng: np.random.Generator) -> "Episodes":
        """They start at random times and regimes, so that a learner sees them all."""
        t = rng.integers(problem.horizon or 1, size=len(crowds))
        return cls.start(problem, crowds, rng, t, rng.integers(problem._spec.n_regimes, size=len(crowds)))

    @property
    def laws(self) -> Floats:
        return self.problem._laws(self.crowds)

    @property
    def regimes(self) -> Ints:
        return self.noise if self.problem._spec.has_regimes else np.zeros_like(self.noise)

    def step(
        self, kernels: Floats, rng: np.random.Generator, noise_rng: np.random.Generator | None = None
    ) -> Floats:
        """Moves every episode on, and returns the costs."""
        noise = self.problem.common_noise
        z = None if noise is None else noise.values[self.noise]
        self.crowds, costs = self.problem._move(self.crowds, kernels, z, self.t, rng)
        self.t = self.t + 1
        if noise is not None:
            self.noise = noise._next(self.noise, noise_rng or rng)
        return costs
