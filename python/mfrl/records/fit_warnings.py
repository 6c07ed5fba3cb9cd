"""The warnings of `fit` and `learn` about what a fit has had to assume.

`log_warnings.py` has those about the log itself. An *absorbing set* is a set of states that the data's agents never
leave, such as "dead".
"""

from collections.abc import Sequence

import numpy as np

from mfrl.problems.spec import Spec
from mfrl.problems.statement.finite import FiniteModel
from mfrl.records.estimation.absorbing import AbsorbingSet
from mfrl.records.estimation.overdispersion import Overdispersion
from mfrl.records.fitted import Inference, spec_of
from mfrl.records.log_warnings import describe_pairs, list_names, warn_of_differing_agents
from mfrl.support.notes import warn


def warn_of_untried_actions(spec: Spec, inference: Inference) -> None:
    untried = np.flatnonzero(spec.mask.any(axis=0) & inference.unseen_actions())
    if len(untried):
        names = ", ".join(repr(spec.actions[action]) for action in untried)
        warn(
            f"the log has no move under {names}, so what follows is a guess from the other actions, and shows no "
            "saving. Give fit what you assume as effects="
        )


def warn_of_untried_exits(
    model: FiniteModel, inference: Inference, absorbing_sets: list[AbsorbingSet], ending_states: Sequence[int]
) -> None:
    """Warn if the fit assumes that agents never leave a state, although some action was never tried there.

    The `ending_states` are left out, since the user has been told that agents seem to vanish from those.
    """
    spec = spec_of(model)
    advice = (
        "If there is a way out, log it, or give it successors= that all lead out; if there is none, forbid the action "
        "there with allowed="
    )
    was_taken = inference.evidence_counts() > 0
    pairs = []
    for absorbing in absorbing_sets:
        is_untried = absorbing.untried_exits(was_taken, spec.mask, model.successors)
        actions = [spec.actions[action] for action in np.flatnonzero(is_untried.any(axis=0))]
        states = np.flatnonzero(absorbing.is_inside).tolist()
        if len(states) > 1 and actions:
            warn(
                f"the log never tried {list_names(list(map(repr, actions)))} in the group of the states "
                f"{list_names([repr(spec.states[state]) for state in states])}. Agents may move within that group, but "
                f"none went from it to another state, so the fit takes that to hold under all actions. {advice}"
            )
        elif states[0] not in ending_states:
            pairs += [(spec.states[states[0]], action) for action in actions]
    if pairs:
        warn(
            f"the log never tried {describe_pairs(pairs)}. No agent got out of there under other actions, so the fit "
            f"takes it to be absorbing under all. {advice}"
        )


def warn_of_variation(
    overdispersion: Overdispersion, *, coupled: bool, has_network: bool, has_absorbing_set: bool
) -> None:
    """Warn if agents differ, and if the probabilities vary over time in a way that no network has explained."""
    # A ratio is exactly 1 unless a test finds that the counts vary significantly more than sampling explains.
    varies_over_time = overdispersion.ratio > 1 and not has_network
    if varies_over_time and overdispersion.agent_ratio > 1 and not overdispersion.is_irregular:
        drift = (
            f". The chances also drift over time, with {overdispersion.ratio:,.1f} times the variance of chance, and "
            "such differences can be a cause of that"
        )
        warn_of_differing_agents(overdispersion.agent_ratio, drift)
        return
    warn_of_differing_agents(overdispersion.agent_ratio)
    if not varies_over_time:
        return
    if overdispersion.is_irregular:
        cause = "The cause may be the season or a common shock"
    else:
        cause = (
            "They follow a trend, so the latest rows may forecast better. The cause may be a lasting change"
        )
    if has_absorbing_set:  # An agent who never comes back cannot show that it is unlike the others.
        cause += ", or that the frailest agents leave first"
    law = "which the law does not explain" if coupled else "or the law, for which there is coupled=True"
    warn(
        f"the chances of moves vary between times, with {overdispersion.ratio:.1f} times the variance that chance "
        f"explains, and the fit has their average. {cause}, {law}"
    )
