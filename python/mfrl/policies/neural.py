"""The policy that `ddpg` learns."""

import numpy as np

from mfrl.policies.base import Policy
from mfrl.policies.networks import Network
from mfrl.policies.views import View
from mfrl.problems.spec import Spec
from mfrl.support.checks import Floats, Ints


class NeuralPolicy(Policy):
    _view: View | None = None  # A pickle of mfrl 0.1 has none.

    def __init__(self, spec: Spec, actor: Network, view: View) -> None:
        super().__init__(spec)
        self._actor, self._view = actor, view

    def _choose(self, laws: Floats, t: Ints, regimes: Ints, rng: np.random.Generator | None) -> Floats:
        view = self._view or View(self._spec)
        return view.acting(view.control(self._actor(view.observe(laws, t, regimes))))
