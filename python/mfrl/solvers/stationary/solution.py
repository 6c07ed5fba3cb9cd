"""The result of `stationary_equilibrium`, and how it is saved and loaded. Arrays are for S states and A actions."""

from dataclasses import dataclass
from typing import Self

from mfrl.policies.base import Policy
from mfrl.policies.continuous import Mixture
from mfrl.policies.open_loop import ConstantPolicy
from mfrl.problems.spec import Spec
from mfrl.solvers.planning.solution import kernel_arrays
from mfrl.solvers.solution import Solution
from mfrl.storage.contents import Contents
from mfrl.support.checks import Floats, as_flag, as_number


@dataclass(frozen=True, repr=False, eq=False)
class StationaryEquilibrium(Solution):
    """The result of `stationary_equilibrium`: a law that stays the same while selfish agents follow one kernel.

    Attributes:
        law: [S], the share of the agents in each state.
        kernel: [S, A], the probability of each action in each state. For a `ContinuousModel`, each node's action.
        value: [S], an agent's least discounted cost from each state, while the law stays the same. For the average
            cost these are relative values, whose mean under the law is 0.
        cost: the agents' mean discounted cost from that law, or their average cost per step.
        exploitability: what an agent who is drawn from the law could still save of that cost, by deviating alone.
        converged: whether the exploitability, and the change of the law in one step, are within `tol`.
    """

    law: Floats
    kernel: Floats
    value: Floats
    cost: float
    exploitability: float
    converged: bool
    _spec: Spec
    _mixture: Mixture | None = None

    def __repr__(self) -> str:
        verdict = "" if self.converged else ", not converged"
        return (
            f"StationaryEquilibrium(cost={self.cost:.6g}, exploitability={self.exploitability:.2g}{verdict})"
        )

    @property
    def policy(self) -> Policy:
        """The policy that takes `kernel`, whatever the law."""
        if self._mixture is not None:
            return self._mixture.policy(self._spec)
        return ConstantPolicy(self._spec, self.kernel.reshape(self._spec.kernel_shape))

    def _contents(self) -> Contents:
        saved = Contents.of(
            self._spec, cost=self.cost, converged=self.converged, exploitability=self.exploitability
        )
        return saved.with_arrays(
            **kernel_arrays(self._spec, self.kernel, self._mixture), law=self.law, value=self.value
        )

    @classmethod
    def _from_contents(cls, saved: Contents) -> Self:
        spec = saved.spec
        return cls(
            law=saved.array("law", len(spec.states)),
            kernel=spec.for_users(saved.array("kernels", 1, *spec.kernel_shape)[0]),
            _mixture=Mixture.read(saved, steps=1),
            value=saved.array("value", len(spec.states)),
            cost=as_number("cost", saved.metadata["cost"]),
            exploitability=as_number("exploitability", saved.metadata["exploitability"]),
            converged=as_flag("converged", saved.metadata["converged"]),
            _spec=spec,
            history={},
        )
