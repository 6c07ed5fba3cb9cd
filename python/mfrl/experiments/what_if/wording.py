"""Says in words how a run's result would change under another budget, or other arguments of its model."""

from collections.abc import Mapping
from typing import Any

from mfrl.experiments.decision.units import in_words
from mfrl.experiments.decision.wording import DecisionText, in_a_series, quoted
from mfrl.support.listing import Listing

_MOST_PRICES = 3


class WhatIfText:
    """Writes the report's sections on what other budgets, or other arguments of the model, would change."""

    def __init__(self, summary: Mapping[str, Any], what_if: Mapping[str, Any]) -> None:
        self._budgets = what_if.get("budgets", [])
        self._arguments = what_if.get("arguments", [])
        self._is_average = bool(summary.get("per_step"))
        self._text = DecisionText(summary)
        self._todays_prices = {budget["name"]: budget["price"] for budget in summary["decision"]["budgets"]}
        self._figure_name = "cost" if summary["decision"]["saving"] is None else "saving"

    def prices(self) -> list[str]:
        """Return a sentence on the price of each of the budgets that are worth most."""
        sentences = [self._price(budget) for budget in self._budgets[:_MOST_PRICES]]
        if len(self._budgets) > _MOST_PRICES:
            sentences.append(
                f"what_if.json has the prices of the other {len(self._budgets) - _MOST_PRICES} budget(s)."
            )
        return sentences

    def _price(self, budget: Mapping[str, Any]) -> str:
        units = self._text.units
        name = quoted(budget["name"])
        if budget["price"] is None:
            return f"No price was found for the budget {name}."
        # The policy's own price agrees with the table of today's states, so it is preferred to the plan's.
        price_now = self._todays_prices.get(budget["name"])
        if price_now is None:
            price_now = budget["price_now"]
        step = units.step.singular
        in_all_steps = self._saves(budget["price"])
        meaning = f"one more unit in every {step} would {in_all_steps}"
        if budget["is_stock"]:
            meaning = f"one more unit of it would {in_all_steps}"
        elif self._is_average and budget["price"]:
            meaning += f" {units.a_step}"
        elif not self._is_average and price_now is not None:
            meaning = f"one more unit this {step} would {self._saves(price_now)}, and {meaning}"
        caveat = (
            " The last figure is from a plan for the average of the noise."
            if budget["is_for_mean_noise"]
            else ""
        )
        return f"The price of the budget {name}: {meaning}.{caveat}"

    def _saves(self, price: float) -> str:
        """Return "save $3". More of a budget that must be used up may cost something instead."""
        if price == 0:
            return "save nothing"
        return f"{'save' if price >= 0 else 'cost'} {self._text.units.money(abs(price))}"

    def argument_table(self) -> Listing | None:
        """Return the table of the arguments, with the one that moves the saving most first."""
        lines = []
        for entry in self._arguments:
            low, high = entry["low"], entry["high"]
            present = "" if entry["present"] is None else f" (now {_show_value(entry['present'])})"
            lines.append(
                [
                    entry["name"],
                    f"{_show_value(low['value'])} to {_show_value(high['value'])}{present}",
                    self._describe_changes(low, high),
                    self._show_figure(low),
                    self._show_figure(high),
                    self._text.total(entry["swing"]),
                ]
            )
        name = self._figure_name
        header = ["argument", "range", "today's list", f"{name} if low", f"{name} if high", "moves it by"]
        return Listing(header, lines, n_label_columns=3) if lines else None

    def argument_remarks(self) -> list[str]:
        """Return sentences on which argument matters most, on which would change today's list, and on failed runs."""
        if not self._arguments:
            return []
        remarks = [f"The {self._figure_name} depends most on {quoted(self._arguments[0]['name'])}."]
        ends = [(entry["name"], entry[end]) for entry in self._arguments for end in ("low", "high")]
        changing = list(dict.fromkeys(quoted(name) for name, end in ends if end["changes"]))
        if changing:
            remarks.append(f"Today's list would change with {in_a_series(changing)}.")
        elif all(end["changes"] is not None for _, end in ends):
            remarks.append("Today's list stays the same at all these values.")
        for name, end in ends:
            if end["failure"] is not None:
                remarks.append(f"The run with {name} = {_show_value(end['value'])} failed: {end['failure']}")
        return remarks

    def _show_figure(self, end: Mapping[str, Any]) -> str:
        return "unknown" if end["figure"] is None else self._text.total(end["figure"])

    def _describe_changes(self, low: Mapping[str, Any], high: Mapping[str, Any]) -> str:
        if low["changes"] == high["changes"] == 0:
            return "stays the same"
        parts = [
            f"{self._text.agents(end['changes'])} change if {word}"
            for word, end in (("low", low), ("high", high))
            if end["changes"]
        ]
        return "; ".join(parts)


def _show_value(value: float) -> str:
    return in_words(value, digits=6)
