"""The results of `pontryagin` and `equilibrium`, and how they are saved and loaded.

Both are *open loop*: they hold a kernel for each step from one start, which does not react to the law. The base class
`Solution` adds the solver's history and `save`. Each class here says which numbers and arrays go into a saved file
(`_contents`), and checks them when a file is loaded (`_from_contents`).

Arrays are for T steps, S states and A actions. For a `ContinuousModel` the states are the nodes of its grid, and the
kernels hold each node's action, as in `Paths`. If its agents mix actions, that is their mean.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mfrl.policies.base import Policy
from mfrl.policies.continuous import Mixture
from mfrl.policies.open_loop import OpenLoopPolicy
from mfrl.problems.spec import Spec
from mfrl.solvers.solution import Solution
from mfrl.storage.contents import Contents
from mfrl.support.checks import Floats, as_flag, as_number


def _policy_of(spec: Spec, kernels: Floats, mixture: Mixture | None) -> Policy:
    if mixture is not None:
        return mixture.policy(replace(spec, horizon=len(kernels)))
    return OpenLoopPolicy(spec, kernels.reshape(-1, *spec.kernel_shape))


def kernel_arrays(spec: Spec, kernels: Floats, mixture: Mixture | None) -> dict[str, Floats]:
    """Return the arrays to save, by name: the kernels [T, S, A], and any mixture of continuous actions."""
    return {"kernels": kernels.reshape(-1, *spec.kernel_shape)} | (
        {} if mixture is None else mixture._asdict()
    )


@dataclass(frozen=True, repr=False, eq=False)
class OpenLoopSolution(Solution):
    """The result of `pontryagin`: a plan from one start. Unless the model is convex, it is at best a local optimum.

    Attributes:
        cost: the plan's true discounted cost.
        kernels: [T, S, A], the probability of each action in each step and state.
        laws: [T + 1, S], the law at the start of each step, and lastly the law after the last step.
        adjoint: [T + 1, S], the costate. Row t is the derivative of the cost from step t on in the law of that step.
            Shares sum to 1, so that is fixed only up to a constant. It is chosen so that `adjoint[t] @ laws[t]` is
            that cost.
        converged: whether Pontryagin's condition holds to within `tol`. At a kink of the cost, it may never hold.
        tolls: [T, S, A], each agent's undiscounted externality, with the mean 0 in each step. Selfish agents who must
            pay these follow the plan of their own accord. It is None for a `ContinuousModel`, and in a plan that was
            saved by mfrl 0.1.
        prices: [T, budgets], the shadow prices: what one more unit of each budget would save in that step,
            undiscounted. A stock has a single price, which appears in row t divided by discount**t.
        cap_prices: [T, caps], the same for each cap on the law after step t. Like `prices`, it is in step t's money.
    """

    cost: float
    kernels: Floats
    laws: Floats
    adjoint: Floats
    converged: bool
    _spec: Spec  # The problem's names, allowed actions and limits, which `policy` and a saved file need.
    tolls: Floats | None = None
    prices: Floats | None = None
    cap_prices: Floats | None = None
    _mixture: Mixture | None = None

    def __repr__(self) -> str:
        verdict = "converged to a local optimum" if self.converged else "not converged; the search is local"
        return f"OpenLoopSolution(cost={self.cost:.6g}, {verdict})"

    @property
    def policy(self) -> Policy:
        """The policy that takes `kernels[t]` in step t, whatever the law."""
        return _policy_of(self._spec, self.kernels, self._mixture)

    def _contents(self) -> Contents:
        saved = Contents.of(self._spec, cost=self.cost, converged=self.converged)
        return saved.with_arrays(
            **kernel_arrays(self._spec, self.kernels, self._mixture),
            laws=self.laws,
            adjoint=self.adjoint,
            tolls=self.tolls,
            prices=self.prices,
            cap_prices=self.cap_prices,
        )

    @classmethod
    def _from_contents(cls, saved: Contents) -> Self:
        spec = saved.spec
        # The arguments after an array's name are its required shape, where None allows any length.
        kernels = saved.array("kernels", None, *spec.kernel_shape)
        steps = len(kernels)
        # A model without budgets, or without caps, has prices with no columns.
        no_prices = np.zeros((steps, 0))
        return cls(
            cost=as_number("cost", saved.metadata["cost"]),
            kernels=spec.for_users(kernels),
            _mixture=Mixture.read(saved, len(kernels)),
            laws=saved.array("laws", steps + 1, len(spec.states)),
            adjoint=saved.array("adjoint", steps + 1, len(spec.states)),
            converged=as_flag("converged", saved.metadata["converged"]),
            _spec=spec,
            tolls=saved.optional_array("tolls", *kernels.shape),
            prices=no_prices
            if spec.budgets is None
            else saved.array("prices", steps, len(spec.budgets.names)),
            cap_prices=no_prices
            if spec.caps is None
            else saved.array("cap_prices", steps, len(spec.caps.names)),
            history={},
        )


@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium(Solution):
    """The result of `equilibrium`: what selfish agents do from one start, in a Nash equilibrium of the mean field game.

    Attributes:
        cost: the population's true discounted cost.
        kernels: [T, S, A], the probability of each action in each step and state.
        laws: [T + 1, S], the law at the start of each step, and lastly the law after the last step.
        exploitability: what one agent could still save by deviating alone. It is 0 in an exact equilibrium.
        converged: whether the exploitability is within `tol`.
    """

    cost: float
    kernels: Floats
    laws: Floats
    exploitability: float
    converged: bool
    _spec: Spec
    _mixture: Mixture | None = None

    def __repr__(self) -> str:
        verdict = "" if self.converged else ", not converged"
        return f"Equilibrium(cost={self.cost:.6g}, exploitability={self.exploitability:.2g}{verdict})"

    @property
    def policy(self) -> Policy:
        """The policy that takes `kernels[t]` in step t, whatever the law."""
        return _policy_of(self._spec, self.kernels, self._mixture)

    def _contents(self) -> Contents:
        saved = Contents.of(
            self._spec, cost=self.cost, converged=self.converged, exploitability=self.exploitability
        )
        return saved.with_arrays(**kernel_arrays(self._spec, self.kernels, self._mixture), laws=self.laws)

    @classmethod
    def _from_contents(cls, saved: Contents) -> Self:
        spec = saved.spec
        kernels = saved.array("kernels", None, *spec.kernel_shape)
        return cls(
            cost=as_number("cost", saved.metadata["cost"]),
            kernels=spec.for_users(kernels),
            _mixture=Mixture.read(saved, len(kernels)),
            laws=saved.array("laws", len(kernels) + 1, len(spec.states)),
            exploitability=as_number("exploitability", saved.metadata["exploitability"]),
            converged=as_flag("converged", saved.metadata["converged"]),
            _spec=spec,
            history={},
        )
