"""The rows that `solve` gives its callback."""

from collections.abc import Mapping
from typing import Any

from mfrl.solvers.loop import Callback


def with_common_keys(callback: Callback | None, method: str, cost_key: str) -> Callback | None:
    """Return a callback for one of `solve`'s methods, which passes its rows on with the keys that all rows share.

    Those are `iteration`, `method` and `policy_cost`. The method's own rows have that cost under `cost_key`. The new
    keys have new names, as programs tell a table's rows from a network's by the old ones.
    """
    if callback is None:
        return None

    def labelled(row: Mapping[str, Any]) -> object:
        return callback({**row, "method": method, "policy_cost": row[cost_key]})

    return labelled
