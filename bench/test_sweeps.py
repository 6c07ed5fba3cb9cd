"""Synchronous Q-learning at the published size, from the model, beside a NumPy loop over ready tables."""

import numpy as np
import pytest

import mfrl
from peers import tabular
from scaling import least_time


@pytest.mark.parametrize("scheme", ["sync_full", "sync_greedy"])
def test_synchronous_q_learning(scheme, note):
    model, found = mfrl.models.cybersecurity(dt=0.2, discount=0.25), {}
    tables, options = tabular.nearest_tables(model, 30), {"epsilon": 0.3} if scheme == "sync_greedy" else {}

    def ours():
        found["ours"] = mfrl.q_learning(
            model,
            30,
            scheme=scheme,
            projection="nearest",
            iterations=5000,
            learning_rate=0.9,
            seed=0,
            **options,
        ).q

    def theirs():
        found["theirs"] = getattr(tabular, scheme)(*tables, model.discount, 5000, 0.9, **options)

    note(f"`{scheme}`, 5,000 iterations", "mfrl", least_time(ours), ("ratio", 8))
    note(f"`{scheme}`, 5,000 iterations", "NumPy", least_time(theirs), ("ratio", 8))
    # A law halfway between two points may go to either.
    assert np.quantile(np.abs(found["ours"].min(axis=-1).ravel() - found["theirs"]), 0.9) < 1e-6
