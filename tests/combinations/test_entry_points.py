"""Every pair of option values, through every entry point. `make referee` runs the triples and the stored costs."""

import pytest

import mfrl
from combinations import stored
from combinations.cases import Case
from combinations.checks import CHECKS, Trial, run_check
from combinations.options import PLAINEST, covering_array, describe, is_valid, tuples_in, valid_tuples

PAIRS = covering_array(2)


@pytest.mark.heavy
@pytest.mark.parametrize("number", range(len(PAIRS)))
def test_every_entry_point_answers_rightly_or_refuses_by_name(number):
    trial = Trial(Case(PAIRS[number], number))
    for name in CHECKS:
        try:
            run_check(name, trial)
        except Exception as error:
            error.add_note(f"In the check {name}, with {describe(trial.mix)}")
            raise


@pytest.mark.parametrize("strength", [2, 3])
def test_the_mixes_are_valid_and_have_every_tuple_of_values(strength):
    mixes = covering_array(strength)
    assert all(map(is_valid, mixes))
    assert {each for mix in mixes for each in tuples_in(mix, strength)} == set(valid_tuples(strength))


def test_the_stored_costs_are_for_the_models_that_are_generated_now():
    entries = stored.read_entries()
    assert len(entries) == 40
    for entry in entries:
        assert stored.fingerprint(stored.case_of(entry)) == pytest.approx(entry["fingerprint"], rel=1e-9)


def test_a_check_catches_a_cost_that_is_slightly_off(monkeypatch):
    def evaluate(*arguments, true=mfrl.evaluate, **options):
        found = true(*arguments, **options)
        return mfrl.Estimate(found.mean + 1e-4, found.stderr, found.episodes)

    monkeypatch.setattr(mfrl, "evaluate", evaluate)
    with pytest.raises(AssertionError, match="and really"):
        run_check("evaluate", Trial(Case(PLAINEST, 0)))


def test_a_refusal_must_name_an_option_that_the_model_has(monkeypatch):
    def pontryagin(*arguments, **options):
        raise ValueError("the model must have no common noise")

    monkeypatch.setattr(mfrl, "pontryagin", pontryagin)
    with pytest.raises(ValueError, match="common noise"):
        run_check("pontryagin", Trial(Case(PLAINEST, 0)))
