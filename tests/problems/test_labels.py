"""Shuffled objects of pandas, Polars and xarray give what plain arrays in the problem's order give."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import mfrl

STATES, ACTIONS = ["good", "worn", "broken"], ["run", "mend", "scrap"]
PAIRS = pd.MultiIndex.from_product([STATES, ACTIONS])
RNG = np.random.default_rng(0)
MOVES, COST, LAST = RNG.dirichlet(np.ones(3), (3, 3)), RNG.random((3, 3)), RNG.random(3)
KERNEL, LAW = RNG.dirichlet(np.ones(3), 3), np.array([0.5, 0.3, 0.2])


def shuffled(value):
    value = value.iloc[np.roll(np.arange(len(value)), 1)]
    return value.iloc[:, ::-1] if value.ndim == 2 else value


def frame(array, rows=STATES, columns=ACTIONS):
    return shuffled(pd.DataFrame(np.reshape(array, (len(rows), -1)), index=rows, columns=columns))


def table(array, columns=ACTIONS):
    return pl.DataFrame(dict(zip(columns[::-1], np.transpose(array)[::-1], strict=True)))


def data_array(array, **coordinates):
    return xr.DataArray(array, coordinates).isel({name: [1, 2, 0] for name in coordinates})


def series(array, names=STATES):
    return shuffled(pd.Series(np.ravel(array), index=names))


def model(**parts):
    plain = {"transition": MOVES, "cost": COST, "terminal_cost": LAST}
    return mfrl.FiniteModel(STATES, ACTIONS, discount=1, horizon=3, **plain | parts)


def cost_of(problem, policy=KERNEL):
    return mfrl.evaluate(problem, policy, LAW, episodes=2).mean


def by_hand():
    law, total = LAW, 0
    for _ in range(3):
        total, law = total + law @ (KERNEL * COST).sum(axis=1), np.einsum("s,sa,san->n", law, KERNEL, MOVES)
    return total + law @ LAST


@pytest.mark.parametrize("form", ["array", "batched", "single"])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("transition", frame(MOVES, PAIRS, STATES)),
        ("transition", frame(MOVES, PAIRS, STATES).stack()),
        ("transition", [frame(each, ACTIONS, STATES) for each in MOVES]),
        ("transition", [table(each, STATES) for each in MOVES]),
        ("transition", data_array(MOVES, state=STATES, action=ACTIONS, next=STATES)),
        ("cost", table(COST)),
        ("cost", pl.DataFrame(COST)),
        ("cost", data_array(COST, state=STATES, action=ACTIONS)),
        ("cost", xr.DataArray(COST)),
        ("cost", frame(COST)),
        ("cost", series(COST, PAIRS)),
        ("cost", pd.DataFrame(COST)),
        ("cost", pd.DataFrame(COST[:, ::-1], columns=ACTIONS[::-1])),
        ("terminal_cost", series(LAST)),
        ("terminal_cost", pd.Series(LAST)),
    ],
)
def test_the_parts_of_a_model(name, value, form):
    part = value if form == "array" else lambda *_: value
    assert cost_of(model(**{name: part}, batched=form != "single")) == pytest.approx(by_hand())


def test_a_batch_of_results_has_a_row_for_each_law():
    labelled = model(terminal_cost=lambda mu: pd.DataFrame(mu * LAST, columns=STATES).iloc[:, ::-1])
    assert cost_of(labelled) == pytest.approx(cost_of(model(terminal_cost=lambda mu: mu * LAST)))


@pytest.mark.parametrize(
    "policy", [frame(KERNEL), table(KERNEL), lambda mu: frame(KERNEL), lambda mu: [frame(KERNEL)] * len(mu)]
)
def test_kernels(policy):
    assert cost_of(model(), policy) == pytest.approx(by_hand())


def test_chances_that_are_left_out_are_zero():
    stay = pd.Series({(state, action, state): 1.0 for state in STATES for action in ACTIONS})
    assert model(transition=stay).step(LAW, series([1, 1, 1]).to_frame("run")) == pytest.approx(LAW)


def test_allowed_observed_and_successors():
    allowed, onward = np.array([[1, 0, 0], [1, 1, 0], [1, 1, 0]], bool), RNG.integers(3, size=(3, 3, 3))
    built = model(
        allowed=frame(allowed),
        observed=series(["fine", "poor", "poor"]),
        successors=shuffled(pd.DataFrame(onward.reshape(9, 3), index=PAIRS)),
        transition=shuffled(pd.DataFrame(MOVES.reshape(9, 3), index=PAIRS)),
    )
    assert (built.allowed == allowed).all() and built.observed.tolist() == [0, 1, 1]
    expected = np.bincount(onward[:, 0, ::-1].ravel(), (LAW[:, None] * MOVES[:, 0, ::-1]).ravel(), 3)
    assert built.step(LAW, [[1, 0, 0]] * 3) == pytest.approx(expected)


@pytest.mark.parametrize("batched", [True, False])
def test_a_simulators_next_law(batched):
    def step(mu, kernel, rng):
        law = pd.DataFrame([series(LAW)] * len(mu)) if batched else series(LAW)
        return law, mu[..., 0]

    box = mfrl.Simulator(STATES, ACTIONS, step, discount=0.5, batched=batched)
    assert mfrl.simulate(box, KERNEL, [1, 0, 0], horizon=1).laws[0, 1] == pytest.approx(LAW)


@pytest.mark.parametrize("usage", [series([0, 1, 2], ACTIONS), frame([[0, 1, 2]] * 3), table([[0, 1, 2]])])
def test_a_budget_by_name_survives_saving(usage, tmp_path):
    built = model(cost=-COST * [0, 1, 5], budgets=[pickle.loads(pickle.dumps(mfrl.Budget(usage, 0.1)))])
    mfrl.save(plan := mfrl.pontryagin(built, LAW), tmp_path / "plan.npz")
    for each in (plan, mfrl.load(tmp_path / "plan.npz")):
        assert LAW @ each.policy(LAW) @ [0, 1, 2] == pytest.approx(0.1)


def test_states_along_axes_and_rates():
    built = mfrl.FiniteModel(4, 1, np.eye(4)[:, None], 0, discount=0, axes={"age": 2, "stage": ["S", "I"]})
    index = pd.MultiIndex.from_product([[0, 1], ["S", "I"]], names=["age", "stage"])
    assert built.step(series([0.1, 0.2, 0.3, 0.4], index), [[1]] * 4) == pytest.approx([0.1, 0.2, 0.3, 0.4])
    rates = pd.DataFrame(COST, STATES, STATES).iloc[:, ::-1]
    assert mfrl.euler_step(rates, 0.1) == pytest.approx(mfrl.euler_step(COST, 0.1))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"cost": frame(COST, ["good", "worn", "borken"])}, "state 'borken'.*Did you mean 'broken'"),
        ({"cost": table(COST, ["run", "mend", "scarp"])}, "action 'scarp'.*Did you mean 'scrap'"),
        ({"transition": frame(MOVES, PAIRS, STATES).mask(lambda rows: rows < 0.1)}, "has a NaN"),
        ({"caps": [mfrl.Cap(series([1, np.nan, 0]), 1)]}, "must be finite"),
        ({"cost": xr.DataArray(COST, dims=("action", "state"))}, "swap them"),
        ({"cost": frame(COST).T}, "names the state 'scrap'"),
        ({"cost": frame(COST)[["run"]]}, "leaves out the action 'mend'"),
        ({"cost": frame(COST, ["good", "worn", "broken"]).iloc[[0, 1, 2, 2]]}, "twice"),
        ({"cost": series(COST, PAIRS).iloc[1:]}, "state 'broken' under action 'scrap' is NaN"),
        ({"cost": lambda *_: frame(COST, columns=["a", "b", "c"])}, "names the action"),
        ({"terminal_cost": pd.Series(LAST).iloc[[2, 0, 1]]}, "names the state '2'"),
        ({"transition": frame(MOVES, PAIRS, ACTIONS)}, "names the next state"),
        ({"starts": series(LAW, ["a", "b", "c"])}, "starts names the state"),
        ({"observed": series([0, 1, 1], ["a", "b", "c"])}, "observed names the state"),
        ({"budgets": [mfrl.Budget(series([0, 1, 1]), 1)]}, "'budget 1' names the action"),
    ],
)
def test_wrong_labels_are_refused(parts, message):
    with pytest.raises(ValueError, match=message):
        model(**parts)


def test_numbers_as_names():
    def start(states, law):
        return mfrl.FiniteModel(states, 1, np.eye(3)[:, None], 0, discount=0, starts=law).starts[0]

    assert start([1, 2, 3], pd.Series(LAW)) == pytest.approx(LAW)
    assert start([1, 2, 3], series(LAW, [1, 2, 3])) == pytest.approx(LAW)
    assert start(3, series(LAW, [0, 1, 2])) == pytest.approx(LAW)
    # Whether the labels 0, 1, ... get a RangeIndex depends on the version of pandas, so that must not matter.
    assert start([2, 1, 0], pd.Series(LAW, pd.Index([0, 1, 2]))) == pytest.approx(LAW[::-1])
    with pytest.warns(UserWarning, match="read by name"):
        assert start([2, 1, 0], pd.Series(LAW, pd.RangeIndex(3))) == pytest.approx(LAW[::-1])
    with pytest.warns(UserWarning, match="read by name"):
        assert start([2, 1, 0], pd.Series([0.7, 0.3], pd.RangeIndex(2))) == pytest.approx([0, 0.3, 0.7])
    with pytest.warns(UserWarning, match="read by name"):
        assert start(3, pd.Series([1.0], pd.RangeIndex(1))) == pytest.approx([1, 0, 0])
    with pytest.warns(UserWarning, match="have no names"):
        assert start(3, pd.Series(LAW, STATES)) == pytest.approx(LAW)


def test_a_table_whose_columns_name_nothing_is_read_in_order_with_a_warning():
    with pytest.warns(UserWarning, match="name no action"):
        assert cost_of(model(cost=pl.DataFrame(COST, schema=["a", "b", "c"]))) == pytest.approx(by_hand())


def test_one_row_with_the_default_index_serves_all_states():
    built = mfrl.FiniteModel(
        3, ACTIONS, MOVES, pd.DataFrame([[1, 2, 3]], columns=ACTIONS[::-1]), discount=0.5
    )
    assert built.stage_cost(LAW, [[1, 0, 0]] * 3) == pytest.approx(3)


@pytest.mark.parametrize("dtype", ["float64", "Float64"])
def test_the_gaps_that_unstack_leaves_are_probabilities_of_zero(dtype):
    moves = np.where(MOVES.min(axis=2, keepdims=True) == MOVES, 0, MOVES)
    moves /= moves.sum(axis=2, keepdims=True)
    listed = pd.Series(moves.ravel(), pd.MultiIndex.from_product([STATES, ACTIONS, STATES]), dtype)
    chosen = pd.Series(1, pd.MultiIndex.from_arrays([STATES, ACTIONS]), dtype).unstack()
    for level in (2, [1, 2]):
        built = model(transition=listed[listed > 0].unstack(level))
        assert built.step(LAW, chosen) == pytest.approx(LAW @ moves[range(3), range(3)])


@pytest.mark.parametrize(
    "cost", [table(COST.T, STATES), xr.DataArray(COST.T, {"doing": ACTIONS, "condition": STATES})]
)
def test_a_transposed_table_or_array_is_refused(cost):
    with pytest.raises(ValueError, match="swap them"):
        model(cost=cost)


def test_a_single_column_that_names_no_action_serves_all_with_a_warning():
    with pytest.warns(UserWarning, match="'mned' of cost names no action"):
        built = model(cost=pl.DataFrame({"mned": LAST}))
    assert built.stage_cost(LAW, KERNEL) == pytest.approx(LAW @ LAST)


@pytest.mark.parametrize("labels", [STATES, [0.6, 1.0, 1.4]])
def test_the_probabilities_of_a_noise_are_matched_to_its_values(labels):
    values = pd.Series([0.6, 1.0, 1.4], STATES)
    assert mfrl.IIDNoise(values, series(LAW, labels)).probs == pytest.approx(LAW)
    chain = mfrl.MarkovNoise(values, frame(KERNEL, labels, labels), series(LAW, labels))
    assert chain.matrix == pytest.approx(KERNEL)
    assert chain.start == pytest.approx(LAW)


def test_counted_shocks_are_read_by_value_and_a_default_index_in_order():
    counted = pd.Series([1, 1, 1, 0]).value_counts(normalize=True)
    assert mfrl.IIDNoise([0, 1], counted).probs == pytest.approx([0.25, 0.75])
    assert mfrl.IIDNoise([1, 0], pd.Series([0.25, 0.75])).probs == pytest.approx([0.25, 0.75])
