"""Says in plain words how far a run's decision can be trusted: what is proven, tested and assumed, and what is amiss.

The run's warnings are written for whoever built the model. Those that bear on the decision are repeated here, either
in plainer words or by their first sentence. The report has all of them in full further down.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from mfrl.experiments.config.schema import TODAY
from mfrl.experiments.decision.wording import DecisionText, in_a_series, quoted
from mfrl.experiments.folder import log_entry_of
from mfrl.experiments.report.wording import warnings_of
from mfrl.experiments.report.wording.formatting import rounded_up
from mfrl.support.status import GAP_SIGMAS

_MOST_WARNINGS = 4
_NEGLIGIBLE_GAP = 1e-5  # As a share of the cost.
_NEGLIGIBLE_DIFFERENCE = 0.01  # As a share of the saving.

_PRACTICE_BREAKS_BUDGETS = "the logged policy does not keep the model's budgets"
# A pattern that a warning begins with, and the words that take its place. None drops it, as another point covers it.
_PLAINER_WORDS = (
    (
        "the chances of moves vary between times",
        "Some {steps} in the records were unlike others. The forecast is for an average {step}.",
    ),
    (
        "agents differ by more than chance explains",
        "The {agents} differ in ways that their state does not show, so the forecast may promise too much.",
    ),
    (
        r"only [\d,]+ of [\d,]+ waits .*? the other (?P<share>[\d.]+%) are left out",
        "{share} of the recorded changes could not be used, which may bias the forecast.",
    ),
    (
        r"about (?P<share>\d+%) of the chosen policies' flow rests on",
        "About {share} of what the policy does is seldom seen in the records, so even the interval is a guess.",
    ),
    (
        r"it costs .*, and (a constant control|the rule .*|no control) only",
        "For some start or number of {agents}, a simple rule costs less than this policy. The details name it.",
    ),
    (_PRACTICE_BREAKS_BUDGETS, None),
    ("the chosen policies rely on", None),
    ("even the cautious policies rely on", None),
)


class Point(NamedTuple):
    """One point on the decision's reliability. Its `kind` is a word such as "Proven", "Assumed" or "Warning"."""

    kind: str
    text: str


def trust_points(summary: Mapping[str, Any]) -> list[Point]:
    """Return what is proven, tested and assumed about a run's decision, and the warnings that bear on it."""
    text = DecisionText(summary)
    points = [*_proof(summary, text), *_test(summary, text), Point("Assumed", _assumptions(summary, text))]
    warnings = [*_doubts_about_the_saving(summary, text), *_plain_warnings(summary, text)]
    if len(warnings) > _MOST_WARNINGS + 1:
        warnings[_MOST_WARNINGS:] = [f"There are {len(warnings) - _MOST_WARNINGS} more warnings below."]
    return points + [Point("Warning", warning) for warning in warnings]


def _is_for_mean_field(summary: Mapping[str, Any]) -> bool:
    """Return whether the run's gaps and savings are for the mean field, as it has evaluated no number of agents."""
    return not any(row["n_agents"] for row in summary["results"])


def _proof(summary: Mapping[str, Any], text: DecisionText) -> list[Point]:
    decision = summary["decision"]
    cost, gap = decision["cost"], decision["gap"]
    if text.stationary_equilibrium:
        return [
            Point(
                "One of perhaps several",
                "A game may have other equilibria, and a population need not reach this one.",
            )
        ]
    if not text.has_choice or cost is None:
        return []
    if gap is None and summary["names"]["benchmark"] == "exact optimum" and decision["benchmark"] is not None:
        return [Point("Proven", f"The exact optimum costs {text.total(decision['benchmark'], 5)}.")]
    rivals = "no policy within the limits" if summary.get("risks") else "no policy"
    is_for_other_agents = decision["n_agents"] and _is_for_mean_field(summary)
    premise = f"If the model is right{' and the population is large' if is_for_other_agents else ''}"
    if gap is None and summary.get("status", {}).get(decision["solver"]) != "optimal":
        return [Point("Not proven", "A cheaper policy may exist.")]
    if gap is None or gap <= _NEGLIGIBLE_GAP * abs(cost):
        return [Point("Proven", f"{premise}, {rivals} is noticeably cheaper.")]
    n_agents = decision["n_agents"] or 1
    amount = text.total(rounded_up(gap * n_agents) / n_agents)
    return [Point("Proven", f"{premise}, {rivals} could save more than a further {amount}.")]


def _test(summary: Mapping[str, Any], text: DecisionText) -> list[Point]:
    entry = log_entry_of(summary, summary["decision"]["solver"])
    agents = text.units.agent.plural
    if entry.get("mean") is not None and text.has_choice:
        return [
            Point(
                "Tested",
                f"Policies were chosen on the records of half the {agents}, and judged on the others.",
            )
        ]
    if entry.get("mean") is not None:
        ends = f"{text.total(entry['low'])} and {text.total(entry['high'])}"
        return [Point("Tested", f"By the records, the cost lies between {ends}, with 90% confidence.")]
    for learned in summary.get("learned", ()):
        if learned["solver"] == summary["decision"]["solver"] and learned["trials"]:
            real, predicted = text.total(learned["cost"]), text.total(learned["predicted_cost"])
            return [
                Point(
                    "Tested",
                    f"In {learned['trials']} real trial(s) it cost {real}, against {predicted} predicted.",
                )
            ]
    return []


def _assumptions(summary: Mapping[str, Any], text: DecisionText) -> str:
    data = summary.get("data")
    if not data:
        return f"The model is right: its costs, and how the {text.units.agent.plural} respond to each action."
    sentence = "The costs are as stated, and the future is like the records."
    if assumed := data.get("assumed"):
        actions = in_a_series([quoted(action) for action in assumed])
        return f"{sentence} The effect of {actions} is not in the records at all, and the interval takes it on trust."
    return f"{sentence} What followed an action in them was caused by it." if text.has_choice else sentence


def _doubts_about_the_saving(summary: Mapping[str, Any], text: DecisionText) -> list[str]:
    """Return the warnings that follow from the decision's own figures."""
    decision, entry = summary["decision"], log_entry_of(summary, summary["decision"]["solver"])
    doubts = []
    if untried := entry.get("untried"):
        pairs = in_a_series([f"{quoted(action)} in {quoted(state)}" for state, action in untried])
        doubts.append(f"The records never show {pairs}, so what follows there is a guess.")
    if entry.get("cautious_of"):
        doubts.append(
            f"This policy keeps to what was tried. The policy {quoted(entry['cautious_of'])} may save more, but needs "
            "a trial first."
        )
    today = decision["today"]
    if (
        today is not None
        and today["has_stale_start"]
        and not (today["is_from_log"] and decision["objective"]["per_step"])
    ):
        subject = "The costs" if today["is_from_log"] else "The states and the costs"
        doubts.append(
            f"{subject} above are for the model's own start, and not for the {text.units.agent.plural} as the records "
            f'last show them. To start from those, set evaluate.starts = "{TODAY}".'
        )
    saving, practice = decision["saving"], decision["practice"]
    if saving is None or saving["source"] != "log":
        return doubts

    if any(_PRACTICE_BREAKS_BUDGETS in note for note in summary["notes"]):
        difference = practice["cost_without_budgets"] - decision["cost"]
        effect = (
            f"saves about {text.total(difference)}"
            if difference >= 0
            else f"costs about {text.total(-difference)} more"
        )
        doubts.append(
            "Today's practice does not keep to the budget, so the comparison makes it do so. Against the practice as "
            f"it is, this policy {effect}."
        )
    slack = _NEGLIGIBLE_DIFFERENCE * abs(saving["mean"]) + GAP_SIGMAS * saving["model_stderr"]
    if _is_for_mean_field(summary) and saving["on_the_model"] < saving["low"] - slack:
        doubts.append(
            f"The saving is for a large population. With {text.units.agent.counted(decision['n_agents'])}, the model "
            f"gives only {text.total(saving['on_the_model'])}. To choose a policy for those, set evaluate.n_agents."
        )
    return doubts


def _plain_warnings(summary: Mapping[str, Any], text: DecisionText) -> list[str]:
    """Return the run's warnings in short, without those that concern only other policies."""
    decision = summary["decision"]
    own_labels = {decision["solver"], log_entry_of(summary, summary["decision"]["solver"]).get("cautious_of")}
    labels = sorted({row["solver"] for row in summary["results"]}, key=len, reverse=True)
    about_a_policy = re.compile(f"(?:cross-validation of )?({'|'.join(map(re.escape, labels))}): ")
    warnings = []
    for warning in warnings_of(summary):
        prefix = about_a_policy.match(warning)
        if prefix is None:
            warnings.append(_in_short(warning, text))
        elif prefix[1] == decision["solver"] or (prefix[1] in own_labels and prefix[0].startswith("cross-")):
            warnings.append(
                _in_short(warning[prefix.end() :].removeprefix("for the cautious policies, "), text)
            )
    return [warning for warning in dict.fromkeys(warnings) if warning]


def _in_short(warning: str, text: DecisionText) -> str | None:
    """Return a warning in plainer words if there are any, and otherwise its first sentence."""
    units = text.units
    for pattern, words in _PLAINER_WORDS:
        if match := re.match(pattern, warning):
            nouns = {"agents": units.agent.plural, "step": units.step.singular, "steps": units.step.plural}
            return None if words is None else words.format(**nouns, **match.groupdict())
    first_sentence = re.split(r"\. (?=[A-Z])", warning)[0].removesuffix(".")
    return f"{first_sentence[0].upper()}{first_sentence[1:]}."
