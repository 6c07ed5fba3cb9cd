"""`Menu`: the finitely many actions among which each node of a continuous model's grid may choose.

Each node has a *window*, a box within the model's actions, and its menu is a regular grid on that window. But if
the window holds 0, the action nearest to that is exactly 0, since doing nothing often saves a fixed cost.

Arrays are
for S nodes, A actions on a menu, and k = 1 or 2 components of an action. Actions have the component first.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfrl.problems.continuous.particles import ContinuousDynamics
from mfrl.support.checks import Floats, Ints

# By the number of components, the actions along each on the first menu, and on the longest.
_FIRST_ACTIONS = {1: 13, 2: 5}
_MOST_ACTIONS = {1: 49, 2: 9}
_NARROWEST = 1e-10  # A window has at least this share of the box's width.


@dataclass(frozen=True)
class Menu:
    """The actions among which each node of the grid may choose, evenly spaced in a window of its own.

    Attributes:
        low, high: [k, S], the corners of each window.
        lowest, highest: [k, 1], the corners of the box in which all actions must stay.
        per_component: the number of actions along each component.
    """

    low: Floats
    high: Floats
    lowest: Floats
    highest: Floats
    per_component: int

    @classmethod
    def whole(cls, model: ContinuousDynamics) -> "Menu":
        """Return the menu on which every node's actions span the model's whole box of actions."""
        lowest, highest = (corner[:, None] for corner in model.formulas.usable_actions(model.grid))
        low, high = lowest.repeat(model.n_states, axis=1), highest.repeat(model.n_states, axis=1)
        return cls(low, high, lowest, highest, _FIRST_ACTIONS[len(lowest)])

    @property
    def spacings(self) -> Floats:
        """The distance [k, S] between neighbouring actions."""
        return (self.high - self.low) / (self.per_component - 1)

    @cached_property
    def actions(self) -> Floats:
        """[k, S, A]."""
        actions = self.low[:, :, None] + self.spacings[:, :, None] * self._places
        place_of_zero = np.rint(-self.low / self.spacings).clip(1, self.per_component - 2)  # The ends stay.
        holds_zero = (self.low < 0) & (self.high > 0)
        actions[holds_zero[:, :, None] & (self._places == place_of_zero[:, :, None])] = 0
        return np.asarray(np.minimum(actions, self.high[:, :, None]))

    @property
    def _places(self) -> Ints:
        """[k, 1, A], each action's index along each component. The last component varies fastest."""
        return np.indices((self.per_component,) * len(self.low)).reshape(len(self.low), 1, -1)

    def of_the_whole_box(self, per_component: int) -> "Menu":
        """Return a menu for a single node, whose window is the whole box."""
        return replace(self, low=self.lowest, high=self.highest, per_component=per_component)

    @property
    def by_node(self) -> Floats:
        """The actions as policies store them, [S, A, k]."""
        return np.moveaxis(self.actions, 0, -1).copy()

    @property
    def middle(self) -> Floats:
        """The one action in the middle of each window, [k, S, 1]."""
        return ((self.low + self.high) / 2)[:, :, None]

    def with_windows(self, low: Floats, high: Floats) -> "Menu":
        """Return the menu with these windows [k, S], cut to the box."""
        least_margin = _NARROWEST * (self.highest - self.lowest)
        low = np.maximum(low - least_margin, self.lowest)
        return replace(self, low=low, high=np.minimum(high + least_margin, self.highest))

    def denser(self) -> "Menu | None":
        """Return a menu with a new action between any two neighbours, or None if that would be too many actions."""
        most = _MOST_ACTIONS[len(self.low)]
        return replace(self, per_component=2 * self.per_component - 1) if self.per_component < most else None

    def kernels_near(self, actions: Floats) -> Floats:
        """Return kernels [..., S, A] that mix the neighbours of some actions [k, ..., S], to have about that mean."""
        kernels = np.ones((*actions.shape[1:], 1))
        for component, low, high, spacing in zip(actions, self.low, self.high, self.spacings, strict=True):
            places = (component.clip(low, high) - low) / spacing
            weights = np.maximum(1 - np.abs(places[..., None] - np.arange(self.per_component)), 0)
            kernels = (kernels[..., :, None] * weights[..., None, :]).reshape(*actions.shape[1:], -1)
        return kernels

    def slopes_of(self, by_action: Floats) -> Floats:
        """Return the slopes [k, ..., S] of an array [..., S, A] that is linear in the action."""
        n_components = len(self.low)
        # These are the last actions along each component, with all other components at their lowest.
        ends = (self.per_component - 1) * self.per_component ** np.arange(n_components)[::-1]
        differences = [by_action[..., end] - by_action[..., 0] for end in ends]
        return np.stack(
            [change / width for change, width in zip(differences, self.high - self.low, strict=True)]
        )
