"""The list "learned" of summary.json: what each policy of `learn` cost in its world."""

from typing import Any

from mfrl.experiments.verdict.row import Solutions
from mfrl.records.learned import LearnedSolution


def judge_learning(solutions: Solutions) -> list[dict[str, Any]]:
    rows = []
    for label, (found, *_) in solutions.items():
        if isinstance(found, LearnedSolution):
            history = found.history
            is_trial = history["exploring"] == 0
            row = {"solver": label, "episodes": len(is_trial), "agent_steps": found.agent_steps}
            row["trials"] = int(is_trial.sum())
            for name in ("cost", "predicted_cost"):
                row[name] = float(history[name][is_trial].mean()) if is_trial.any() else None
            rows.append(row)
    return rows
