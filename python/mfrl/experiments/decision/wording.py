"""Puts a run's decision into plain sentences and a table of what it saves, for a reader who does not know the field.

They come from the object "decision" of the summary; see `summary.py`. Its figures are per agent. Where the number of
agents is known, the text leads with their total.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from mfrl.experiments.decision.units import Units, in_words
from mfrl.experiments.verdict.best_policy import rows_of_nearest_population
from mfrl.problems.objective import Objective
from mfrl.support.listing import Listing

Row = Mapping[str, Any]  # A row of "today"; see `today.summarise_today`.

MOST_NAMED = 3  # A sentence or a cell names at most so many states, actions or budgets.
_ROUNDING = 1e-7  # An amount under this share of the cost is written as 0.
_NEGLIGIBLE_SAVING = 1e-4  # As a share of the cost.


def quoted(name: str) -> str:
    return f"“{name}”"


def in_a_series(items: Sequence[str]) -> str:
    """Return "a, b and c". Of many items, only the first are named."""
    if len(items) > MOST_NAMED + 1:
        items = [*items[:MOST_NAMED], f"{len(items) - MOST_NAMED:,} more"]
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


class DecisionText:
    """Writes the sentences and the table in which a report says what to do and what that saves."""

    def __init__(self, summary: Mapping[str, Any]) -> None:
        self._summary = summary
        self._decision = summary["decision"]
        self._n_agents: int | None = self._decision["n_agents"]
        self._rows: list[Row] = (self._decision["today"] or {}).get("rows", [])
        self.units = Units.of(summary)

    # Amounts.

    def total(self, per_agent: float, digits: int = 3) -> str:
        """Return a cost for all agents, or for one if their number is unknown. An average is given as a rate."""
        amount = self.units.money(self.without_rounding_error(per_agent) * (self._n_agents or 1), digits)
        if self._n_agents is None:
            amount += f" per {self.units.agent.singular}"
        return self._as_rate(amount)

    def quantity(self, per_agent: float) -> str:
        """Write an outcome or a budget's use as text: for all agents, or for one if their number is unknown."""
        return in_words(per_agent * (self._n_agents or 1))

    def without_rounding_error(self, amount: float) -> float:
        """Return 0 for an amount per agent that is tiny beside the cost, and otherwise the amount."""
        return 0.0 if abs(amount) <= _ROUNDING * abs(self._decision["cost"] or 0) else amount

    def _as_rate(self, amount: str) -> str:
        return f"{amount} {self.units.a_step}" if self._decision["objective"]["per_step"] else amount

    def _total_and_each(self, per_agent: float) -> str:
        if self._n_agents in (None, 1):
            return self.total(per_agent)
        return f"{self.total(per_agent)} ({self.units.money(per_agent)} per {self.units.agent.singular})"

    def agents(self, amount: float) -> str:
        """Return a number of agents, or a percentage if `amount` is a share."""
        return f"{amount:,}" if self._n_agents else f"{in_words(100 * amount)}%"

    @property
    def _period(self) -> str:
        objective = self._decision["objective"]
        if objective["steps"] is not None:
            return f"over {self.units.step.counted(objective['steps'])}"
        return "in the long run" if objective["per_step"] else f"over all {self.units.step.plural} to come"

    @property
    def _total_weight(self) -> float:
        """The sum of the weights of all the steps that count. A cost divided by it is one for an average step."""
        objective = self._decision["objective"]
        steps = None if objective["per_step"] else objective["steps"]
        return Objective(objective["discount"], steps).weight_from(0)

    @property
    def practice_name(self) -> str:
        rule = self._decision["practice"]["rule"]
        return "today's practice" if rule is None else f"the rule {quoted(rule)}"

    @property
    def has_choice(self) -> bool:
        return bool(self._decision["has_choice"])

    @property
    def stationary_equilibrium(self) -> Mapping[str, Any] | None:
        """The figures of the report's main policy if that is a stationary equilibrium, and otherwise None."""
        equilibria = self._summary.get("stationary", ())
        return next((found for found in equilibria if found["solver"] == self._decision["solver"]), None)

    # The opening sentences.

    def opening(self) -> list[str]:
        """Return the sentences that say what to do, what that costs or saves, and how sure the saving is."""
        if found := self.stationary_equilibrium:
            return self._what_stays_the_same(found)
        sentences = [self._what_to_do()] if self._rows and self.has_choice else []
        sentences += [self._what_it_costs()] if self._decision["saving"] is None else self._what_it_saves()
        games = self._summary.get("games")
        if games and all(game["converged"] for game in games):
            rows = rows_of_nearest_population(self._summary, self._n_agents or 1)
            # The summary of an earlier release does not name the solver.
            label = games[0].get("solver", self._summary["selfish"][0])
            cost = fmean(row["cost"] for row in rows if row["solver"] == label)
            agent = self.units.agent.singular
            sentences.append(
                f"If nobody steers, and each {agent} acts for itself, the cost is {self.total(cost)}."
            )
        return sentences

    def _what_stays_the_same(self, found: Mapping[str, Any]) -> list[str]:
        """Return the sentences on a stationary equilibrium, which says what agents do and not what they should."""
        agent = self.units.agent.singular
        sentences = [
            f"If nobody steers, and each {agent} acts for itself, the population can stay the same for ever, at a cost "
            f"of {self.total(found['cost'])}."
        ]
        if means := [f"{quoted(name)} is {mean:.4g}" for name, mean in found["outcomes"].items()]:
            sentences.append(f"The mean of {in_a_series(means)}.")
        if not found["converged"]:
            sentences.append(
                "The search for this equilibrium has not converged, so these figures are only rough."
            )
        return sentences

    def _what_to_do(self) -> str:
        totals: Counter[str] = Counter()
        for row in self._rows:
            totals.update(row["gets"])
        agent = self.units.agent
        everybody = agent.counted(self._n_agents) if self._n_agents else agent.plural
        now = (
            "In the first step" if self.units.step.singular == "step" else f"This {self.units.step.singular}"
        )
        if (regime := self._decision["today"]["regime"]) is not None:
            now += f", if the regime is number {regime}"
        # The others get the action that uses least of the budgets. Without budgets they get the commonest.
        defaults = Counter(row["default"] for row in self._rows if row["default"] in totals)
        usual = (defaults if defaults and self._decision["budgets"] else totals).most_common(1)[0][0]
        others = [action for action, _ in totals.most_common() if action != usual]
        if not others:
            return f"{now}, choose {quoted(usual)} for all {everybody}."

        parts = [f"{quoted(action)} for {self.agents(totals[action])}" for action in others]
        parts[0] += f" of the {everybody}"
        states = [quoted(row["state"]) for row in self._rows if others[0] in row["gets"]]
        if len(others) == 1 and len(states) <= MOST_NAMED:
            parts[0] += f", in the state{'s' if len(states) > 1 else ''} {in_a_series(states)},"
        if len(parts) > MOST_NAMED:
            parts[MOST_NAMED:] = ["other actions for the rest"]
        else:
            parts.append(f"{quoted(usual)} for the others")
        return f"{now}, choose {in_a_series(parts)}."

    def _what_it_costs(self) -> str:
        decision = self._decision
        subject = f"The policy {quoted(decision['solver'])}"
        if decision["cost"] is None:
            return f"{subject} is unstable, so its cost is infinite."
        if not self.has_choice:
            subject = "Going on as now, which is the only choice,"
        if self._n_agents:
            subject = f"For {self.units.agent.counted(self._n_agents)}, {subject[0].lower()}{subject[1:]}"
        sentence = f"{subject} costs {self._total_and_each(decision['cost'])} {self._period}"
        if self.has_choice and decision["constant"] is not None and not self._summary.get("data"):
            is_finite = self._summary["results"][0]["start"] is not None
            baseline = (
                "the best rule found that gives each state one fixed action" if is_finite else "no control"
            )
            sentence += f", against {self.total(decision['constant'])} for {baseline}"
        return f"{sentence}."

    def _what_it_saves(self) -> list[str]:
        saving = self._decision["saving"]
        mean, low, high = saving["mean"], saving["low"], saving["high"]
        rounding = _ROUNDING * abs(self._decision["cost"])
        negligible = _NEGLIGIBLE_SAVING * abs(self._decision["cost"])
        is_one_of_several = len({row["solver"] for row in self._summary["results"]}) > 1
        policy = f"the policy {quoted(self._decision['solver'])}" if is_one_of_several else "this policy"
        if abs(mean) <= negligible:
            effect = f"costs {self.total(self._decision['cost'])}, about the same as"
        elif mean > 0:
            effect = f"saves {self._total_and_each(mean)} against"
        else:
            effect = f"costs {self._total_and_each(-mean)} more than"
        sentences = [f"Keeping to {policy} {effect} {self.practice_name}, {self._period}."]

        if low is None:
            sentences.append("That figure could not be tested on the records, and is probably too hopeful.")
        elif high - low > rounding and max(-low, high) > negligible:
            sentences.append(self._how_sure(low, high))
        if exceeded := self._decision["practice"]["exceeded"]:
            caps = in_a_series([quoted(cap) for cap in exceeded])
            sentences.append(f"But {self.practice_name} breaks the limit {caps}, so it is no fair match.")
        return sentences

    def _how_sure(self, low: float, high: float) -> str:
        """Return the sentence on the saving's interval, which runs from `low` to `high`."""
        ends = f"{self.units.money(low * (self._n_agents or 1))} and {self.total(high)}"
        if self._decision["saving"]["source"] == "model":
            return f"If the model is exactly right, the simulation puts the saving between {ends}."
        if low > 0:
            verdict = "so even the low end is a saving"
        elif high < 0:
            verdict = f"so {self.practice_name} is cheaper"
        else:
            verdict = "so it is not shown that the policy saves anything"
        return f"With 90% confidence the saving lies between {ends}, {verdict}."

    # What it saves.

    def comparison_table(self) -> Listing | None:
        """Return the table of the cost and of each outcome, under today's practice and under the policy."""
        decision, practice = self._decision, self._decision["practice"]
        if practice is None:
            return None
        costs = (practice["cost"], decision["cost"])
        each = f"per {self.units.agent.singular}"
        when = f", each {self.units.step.singular}" if decision["objective"]["per_step"] else ""
        lines = []
        if self._n_agents:
            lines.append(
                [f"cost in all{when}", *(self.units.money(cost * self._n_agents, 4) for cost in costs)]
            )
        lines.append([f"cost {each}{when}", *(self.units.money(cost, 4) for cost in costs)])
        # Without a horizon an outcome is a discounted sum, which means more to a reader as a mean over the steps.
        is_sum = decision["objective"]["has_horizon"]
        weight = 1.0 if is_sum else self._total_weight
        period = self._period if is_sum else f"in an average {self.units.step.singular}"
        for name, outcome in decision["outcomes"].items():
            title = f"{name}, {period}" if self._n_agents else f"{name} {each}, {period}"
            lines.append(
                [title, self.quantity(practice["outcomes"][name] / weight), self.quantity(outcome / weight)]
            )
        return Listing(["", self.practice_name, "this policy"], lines, n_label_columns=1)

    def saving_remarks(self) -> list[str]:
        """Return the sentences that go under the comparison: how the steps are counted, and which budgets hold."""
        decision, step = self._decision, self.units.step
        objective, saving = decision["objective"], decision["saving"]
        discount = objective["discount"]
        remarks = []
        if discount < 1:
            remarks.append(
                f"Each {step.singular} counts {in_words(100 * (1 - discount))}% less than the one before."
            )
        is_clear_saving = (saving["low"] or 0) > _NEGLIGIBLE_SAVING * abs(decision["cost"])
        if is_clear_saving and not objective["per_step"] and objective["steps"] != 1:
            remarks.append(
                f"The saving is worth as much as {self.total(saving['mean'] / self._total_weight)} {self.units.a_step}."
            )
        if budgets := decision["budgets"]:
            limits = [self._describe_limit(budget) for budget in budgets]
            remarks.append(
                f"Both keep to the same budget{'s' if len(limits) > 1 else ''}: {in_a_series(limits)}."
            )
        if decision["n_starts"] > 1:
            remarks.append(f"The figures are means over {decision['n_starts']} starts.")
        return remarks

    def _describe_limit(self, budget: Mapping[str, Any]) -> str:
        each = "" if self._n_agents else f" per {self.units.agent.singular}"
        period = "in all" if budget["is_stock"] else f"this {self.units.step.singular}"
        return f"{self.quantity(budget['limit'])}{each} for {quoted(budget['name'])} {period}"
