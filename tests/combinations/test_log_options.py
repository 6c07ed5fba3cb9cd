"""Uneven visits, assumed effects and untried actions, with every pair of a model's options."""

import numpy as np
import pandas as pd
import pytest

import mfrl
from combinations.cases import Case
from combinations.options import covering_array
from mfrl.records.fit_evaluator import FitEvaluator
from mfrl.records.fitted import spec_of
from mfrl.records.untried import cautious_model, untried_pairs

PAIRS = covering_array(2)


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("number", range(len(PAIRS)))
def test_the_options_of_a_log_work_or_are_refused_by_name(number, quick):
    case = Case(PAIRS[number] | {"fitted": False, "n_agents": None}, number)
    model, free = case.model, case._stated(caps=(), budgets=())
    idling = np.eye(model.n_actions)[case.allowed.argmax(axis=1)]
    log = pd.DataFrame(
        mfrl.simulate_agents(
            free, idling, case.starts[0], n_agents=300, horizon=case.horizon or 8, episodes=4, seed=0
        )
    )

    uneven = mfrl.read_log(log[(log.time != 1) | (log.agent % 2 == 0)], idle=0)
    if isinstance(model.common_noise, mfrl.MarkovNoise):
        with pytest.raises(ValueError, match="MarkovNoise"):
            mfrl.fit(model, uneven)
    else:
        assert mfrl.fit(model, uneven).counts.sum() == len(log) - 600 - 1200

    fitted = mfrl.fit(model, log)
    is_untried = untried_pairs(fitted)
    assert is_untried.any()
    cautious = cautious_model(fitted, is_untried)
    policy = mfrl.solve(cautious, effort=0.2, seed=0).policy
    relied_on = FitEvaluator(fitted.starts, None, 0).relied_on(fitted, policy, is_untried)
    # Only a cap, or a budget that must be used up, can force an action that was never tried.
    assert not relied_on.any() or model.caps or any(budget.exact for budget in model.budgets)
    assert not (relied_on & ~spec_of(cautious).mask).any()

    if model.successors is None:
        unseen = [
            name for name, count in zip(model.actions, fitted.counts.sum(axis=0), strict=True) if not count
        ]
        assumed = mfrl.fit(model, mfrl.read_log(log, idle=0), effects=dict.fromkeys(unseen, np.copy))
        assert not untried_pairs(assumed)[:, -1].any()
