"""`Menu`: the finitely many actions among which each node of a continuous model's grid may choose.

Each node has a *window*, a box within the model's actions, and its menu is a regular grid on that window. Arrays are
for S nodes, A actions on a menu, and k = 1 or 2 components of an action. Actions have the component first.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfrl.problems.constraints.box import Box
from mfrl.support.checks import Floats

# By the number of components, the actions along each on the first menu, and on the longest.
_ACTIONS_PER_COMPONENT = {1: (13, 49), 2: (5, 9)}
_NARROWEST = 1e-10  # A window has at least this share of the box's width.
# Actions stay inside their box by this share of its width, since a cost such as -log(a) is infinite at its end.
_INSET = 1e-9


def regular_shares(n_components: int, per_component: int) -> Floats:
    """Return the points [k, per_component^k] of a regular grid on the unit box. The last component varies fastest."""
    indices = np.indices((per_component,) * n_components).reshape(n_components, -1)
    return indices / (per_component - 1)


@dataclass(frozen=True)
class Menu:
    """The windows of all nodes.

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
    def whole(cls, box: Box, n_nodes: int) -> "Menu":
        """Return the menu whose every window is the whole box."""
        inset = _INSET * (box.high - box.low)
        lowest, highest = np.reshape(box.low + inset, (-1, 1)), np.reshape(box.high - inset, (-1, 1))
        per_component, _ = _ACTIONS_PER_COMPONENT[len(lowest)]
        return cls(
            lowest.repeat(n_nodes, axis=1), highest.repeat(n_nodes, axis=1), lowest, highest, per_component
        )

    @property
    def spacings(self) -> Floats:
        """The distance [k, S] between neighbouring actions."""
        return (self.high - self.low) / (self.per_component - 1)

    @cached_property
    def actions(self) -> Floats:
        """[k, S, A]."""
        shares = regular_shares(len(self.low), self.per_component)
        return self.low[:, :, None] + (self.high - self.low)[:, :, None] * shares[:, None]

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
        """Return the same windows with half the spacing, or None if that menu would be too long."""
        _, most = _ACTIONS_PER_COMPONENT[len(self.low)]
        return replace(self, per_component=2 * self.per_component - 1) if self.per_component < most else None

    def kernels_near(self, actions: Floats) -> Floats:
        """Return kernels [..., S, A] that mix the neighbours of some actions [k, ..., S], so as to have their mean."""
        kernels = np.ones((*actions.shape[1:], 1))
        for component, low, high, spacing in zip(actions, self.low, self.high, self.spacings, strict=True):
            places = (component.clip(low, high) - low) / spacing
            weights = np.maximum(1 - np.abs(places[..., None] - np.arange(self.per_component)), 0)
            kernels = (kernels[..., :, None] * weights[..., None, :]).reshape(*actions.shape[1:], -1)
        return kernels

    def slopes_of(self, by_action: Floats) -> Floats:
        """Return the slopes [k, ..., S] of an array [..., S, A] that is linear in the action."""
        n_components = len(self.low)
        strides = self.per_component ** np.arange(n_components)[::-1]
        return np.stack(
            [
                (by_action[..., stride] - by_action[..., 0]) / spacing
                for stride, spacing in zip(strides, self.spacings, strict=True)
            ]
        )
