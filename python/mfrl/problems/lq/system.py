"""Splits a linear-quadratic mean field model into two ordinary LQ problems, which is how solvers see it.

Write an agent's state as X = X̄ + Y, where X̄ is the population's mean and Y the agent's deviation from it. Under the
control u = -K Y - L X̄, the dynamics of `LQModel` separate:

    Y' = (A - B K) Y + own noise                                the deviation's subproblem
    X̄' = ((A + A_bar) - (B + B_bar) L) X̄ + common noise         the mean's subproblem

The cost separates too. The deviation pays by the matrices Q, R and N, and the mean by Q + Q_bar, R + R_bar and
N + N_bar. So the total cost is a function of K plus a function of L, and each gain can be optimised alone.

States have d components and controls have l. Wherever the two subproblems' arrays are stacked, such as the gains
[2, l, d], the deviation's comes first.

Reference: Carmona and Laurière, *Mean Field Reinforcement Learning*.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mfrl.problems.lq.matrices import as_positive, as_symmetric, square_root
from mfrl.problems.lq.subproblem import Subproblem
from mfrl.support.checks import MOST_AGENTS, Floats, as_count

DEVIATION = 0  # The index of the deviation's subproblem, and of its gain K.
MEAN = 1  # The index of the mean's subproblem, and of its gain L.


@dataclass(frozen=True)
class System:
    """The two subproblems of an `LQModel`, and what a simulation needs to draw its starts and its noise.

    Exact costs need only second moments, which the subproblems hold. The other attributes are for `rollouts.py`.
    """

    deviation: Subproblem
    mean: Subproblem
    initial_mean: Floats  # [d]
    initial_cov_roots: Floats  # [2, d, d]: square roots of the covariances of the own and the common start.
    noise_cov_roots: Floats  # [2, d, d]: the same for a step's own and common noise.
    initial_is_uniform: bool  # False if the starts are Gaussian.
    noise_is_uniform: bool  # False if the steps' noise is Gaussian.

    def subproblems(self, n_agents: int | None) -> dict[int, Subproblem]:
        """Return the subproblems whose costs add up to the cost per agent, by their index `DEVIATION` or `MEAN`.

        `n_agents=None` is the mean field. Among n agents, the own noises do not average out: a share 1/n of their
        covariance moves from the deviation to the mean. A single agent never deviates from the mean, so it has only
        the mean's subproblem.
        """
        if n_agents is None:
            return {DEVIATION: self.deviation, MEAN: self.mean}
        share = 1 / as_count("n_agents", n_agents, high=MOST_AGENTS)
        mean = replace(
            self.mean,
            initial_moment=self.mean.initial_moment + share * self.deviation.initial_moment,
            noise_cov=self.mean.noise_cov + share * self.deviation.noise_cov,
        )
        if share == 1:
            return {MEAN: mean}
        deviation = replace(
            self.deviation,
            initial_moment=(1 - share) * self.deviation.initial_moment,
            noise_cov=(1 - share) * self.deviation.noise_cov,
        )
        return {DEVIATION: deviation, MEAN: mean}


def build_system(
    matrices: Mapping[str, Floats], discount: float, *, initial_is_uniform: bool, noise_is_uniform: bool
) -> System:
    """Return the system with the given matrices, after checking its covariances and the symmetry of its costs.

    `matrices` has the arguments of `LQModel` by name, each in its full shape.
    """
    initial_mean = matrices["initial_mean"]
    initial_cov = as_positive("initial_cov", matrices["initial_cov"])
    common_initial_cov = as_positive("common_initial_cov", matrices["common_initial_cov"])
    noise_cov = as_positive("noise_cov", matrices["noise_cov"])
    common_noise_cov = as_positive("common_noise_cov", matrices["common_noise_cov"])

    deviation = Subproblem(
        gain_name="K",
        A=matrices["A"],
        B=matrices["B"],
        Q=as_symmetric("Q", matrices["Q"]),
        R=as_symmetric("R", matrices["R"]),
        N=matrices["N"] if matrices["N"].any() else None,
        discount=discount,
        initial_moment=initial_cov,
        noise_cov=noise_cov,
    )
    sums = {name: matrices[name] + matrices[f"{name}_bar"] for name in ("A", "B", "Q", "R", "N")}
    mean = Subproblem(
        gain_name="L",
        A=sums["A"],
        B=sums["B"],
        Q=as_symmetric("Q + Q_bar", sums["Q"]),
        R=as_symmetric("R + R_bar", sums["R"]),
        N=sums["N"] if sums["N"].any() else None,
        discount=discount,
        initial_moment=common_initial_cov + np.outer(initial_mean, initial_mean),
        noise_cov=common_noise_cov,
    )
    return System(
        deviation=deviation,
        mean=mean,
        initial_mean=initial_mean,
        initial_cov_roots=np.stack([square_root(initial_cov), square_root(common_initial_cov)]),
        noise_cov_roots=np.stack([square_root(noise_cov), square_root(common_noise_cov)]),
        initial_is_uniform=initial_is_uniform,
        noise_is_uniform=noise_is_uniform,
    )
