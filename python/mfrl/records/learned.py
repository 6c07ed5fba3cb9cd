"""`LearnedSolution`, the result of `learn`.

`learn` does model-based reinforcement learning in a *world*, which is an environment that can only be run from its
start. It runs some episodes there, fits a model to their transitions, and solves that model.
"""

from dataclasses import dataclass

from mfrl.policies.base import Policy
from mfrl.records.fitted import FittedModel
from mfrl.solvers.solution import Solution
from mfrl.support.checks import can_be_pickled
from mfrl.support.notes import warn


@dataclass(frozen=True, repr=False, eq=False)
class LearnedSolution(Solution):
    """The policy that `learn` found for a world, with the model that it fitted to the episodes there.

    Like every `Solution` it has a `history`, which is a dict of columns. Here it has a row for each episode.

    Attributes:
        model: the fit to all episodes. It is None after `load`, because a model may hold functions and a file holds no
            code. To get it back, call `learn` again with the same `checkpoint=` file, which holds the episodes.
        agent_steps: the number of transitions that were seen, of all agents together.
    """

    _solved: Solution  # What `solve` found for the fitted model.
    model: FittedModel | None
    agent_steps: int

    def __repr__(self) -> str:
        return (
            f"LearnedSolution({len(self.history['iteration']):,} episodes, {self.agent_steps:,} agent steps)"
        )

    def __getstate__(self) -> dict[str, object]:
        """Leave the model out of a copy or a pickle if it cannot be pickled, as when its cost is a lambda."""
        if not can_be_pickled(self.model):
            warn("the copy of this solution has no .model, as that holds a function which cannot be pickled")
            return vars(self) | {"model": None}
        return vars(self)

    @property
    def policy(self) -> Policy:
        return self._solved.policy
