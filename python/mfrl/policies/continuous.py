"""The two policies for a `ContinuousModel` that are more than an action for each node of its grid.

Both extend `LookupPolicy`, which stores decisions for some laws, and uses those of the nearest. In shapes, T counts
steps, R regimes, M stored laws, B populations, N particles, S nodes, d dimensions, and k the components of an action. A
*menu* [S, A, k] lists A actions for each node.
"""

from typing import NamedTuple, Self

import numpy as np

from mfrl._core import native
from mfrl.policies.lookup import LookupPolicy, of_step_and_regime, read_tables
from mfrl.problems.constraints.box import BinnedBox
from mfrl.problems.spec import RemainingBudgets, Spec
from mfrl.storage.contents import Contents
from mfrl.support.checks import Floats, Ints, normalised
from mfrl.support.seeds import draw_key


def _bins_of(spec: Spec) -> BinnedBox:
    if spec.box is None:
        raise ValueError("its policy needs a Box of actions, and its problem has none")
    return spec.box


class MeanFeedbackPolicy(LookupPolicy):
    """A plan with a linear correction for how far the population's mean is from the planned one.

        action(x) = planned action(x) + gains(x) @ deviation
        deviation = the mean position - the planned mean position

    Args:
        actions: [T, R, M, S, k], the planned actions.
        laws: [T, R, M, S], the planned laws.
        gains: [T, R, S, k, d].
        is_carried: whether the plan is carried along with the population. The right side is then at x - deviation.
    """

    def __init__(self, spec: Spec, actions: Floats, laws: Floats, gains: Floats, *, is_carried: bool) -> None:
        super().__init__(spec, actions, laws)
        self.ignores_law = False
        self._gains = gains
        self._is_carried = is_carried
        self._nodes = _bins_of(spec).centres

    def _choose(
        self,
        laws: Floats,
        t: Ints,
        regimes: Ints,
        rng: np.random.Generator | None,
        remaining: RemainingBudgets | None,
    ) -> Floats:
        nearest = self._nearest(laws, t, regimes)
        deviations = (laws - of_step_and_regime(self._laws, t, regimes, nearest)) @ self._nodes
        corrections = np.einsum("bskd,bd->bsk", of_step_and_regime(self._gains, t, regimes), deviations)
        actions = np.asarray(of_step_and_regime(self._logits, t, regimes, nearest) + corrections)
        if self._is_carried:
            return _bins_of(self._spec).at(self._nodes - deviations[:, None], actions)
        return actions

    def _contents(self) -> Contents:
        return (
            super()._contents().with_arrays(gains=self._gains, is_carried=np.array([float(self._is_carried)]))
        )

    @classmethod
    def _from_contents(cls, saved: Contents) -> Self:
        spec = saved.spec
        actions, laws = read_tables(saved, len(spec.actions))
        gains = saved.array("gains", *actions.shape[:2], *spec.kernel_shape, len(_bins_of(spec).edges))
        return cls(spec, actions, laws, gains, is_carried=bool(saved.array("is_carried", 1)[0]))

    def _summary(self) -> str:
        return "a plan with feedback on the mean"


class MixedPolicy(LookupPolicy):
    """A policy under which each agent draws its action from the menu of its cell.

    Calling it gives each cell's mean action. `at`, `assign` and simulations make the draws.

    Args:
        probabilities: [T, R, M, S, A], those of the menu's actions.
        laws: [T, R, M, S], the laws to which they belong.
    """

    _is_random = True
    _draws_for_each_particle = True

    def __init__(self, spec: Spec, probabilities: Floats, laws: Floats, menu: Floats) -> None:
        super().__init__(spec, probabilities, laws)
        self._menu = menu

    def mixtures(self, laws: Floats, t: Ints, regimes: Ints) -> tuple[Floats, Floats]:
        """Return the actions [S, A, k] among which each cell's agents draw, and their probabilities [B, S, A]."""
        return self._menu, of_step_and_regime(self._logits, t, regimes, self._nearest(laws, t, regimes))

    def _choose(
        self,
        laws: Floats,
        t: Ints,
        regimes: Ints,
        rng: np.random.Generator | None,
        remaining: RemainingBudgets | None,
    ) -> Floats:
        return np.asarray(np.einsum("sak,bsa->bsk", *self.mixtures(laws, t, regimes)))

    def _act_at(
        self, positions: Floats, laws: Floats, t: Ints, regimes: Ints, rng: np.random.Generator
    ) -> Floats:
        menu, probabilities = self.mixtures(laws, t, regimes)
        cells, _ = _bins_of(self._spec).bins_and_laws(positions)
        chosen, _ = native.draw_actions(cells, probabilities, draw_key(rng))
        return np.asarray(menu[cells, chosen])

    def _contents(self) -> Contents:
        return super()._contents().with_arrays(menu=self._menu)

    @classmethod
    def _from_contents(cls, saved: Contents) -> Self:
        menu = _read_menu(saved)
        probabilities, laws = read_tables(saved, menu.shape[1])
        return cls(saved.spec, _checked_probabilities(probabilities), laws, menu)

    def _summary(self) -> str:
        return "a mixture of actions"


class Mixture(NamedTuple):
    """The mixed actions of a plan or an equilibrium: a menu, and its `probabilities` [T, S, A] in each step."""

    menu: Floats
    probabilities: Floats

    def policy(self, spec: Spec) -> MixedPolicy:
        any_law = np.full((1, 1, 1, len(spec.states)), 1 / len(spec.states))
        return MixedPolicy(spec, self.probabilities[:, None, None], any_law, self.menu)

    @classmethod
    def read(cls, saved: Contents, steps: int) -> "Mixture | None":
        """Return the mixture in a saved solution, whose arrays have the names of the two fields, or None."""
        if "menu" not in saved.arrays:
            return None
        menu = _read_menu(saved)
        return cls(menu, _checked_probabilities(saved.array("probabilities", steps, *menu.shape[:2])))


def _read_menu(saved: Contents) -> Floats:
    return saved.array("menu", len(saved.spec.states), None, _bins_of(saved.spec).box.low.size)


def _checked_probabilities(probabilities: Floats) -> Floats:
    """Return saved probabilities as they are, but raise an error if a row is no distribution."""
    normalised(probabilities, lambda _: "a mixture of actions")
    return probabilities
