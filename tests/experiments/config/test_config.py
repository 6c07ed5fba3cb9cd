import tomllib

import pytest

from commands import CONFIG, mfrl_command, write_experiment
from mfrl.experiments.experiment import PRESETS, Experiment
from mfrl.experiments.folder import config_text


def resolved(path):
    return tomllib.loads(config_text(Experiment(path), ""))


@pytest.mark.parametrize(
    "data",
    [
        *map(CONFIG.encode, ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")),
        *(
            CONFIG.replace(old, new).encode()
            for old, new in [
                ("\n", "\r\n"), ("\n", "\r"), (" = ", "\u00a0=\u00a0"), ("1000", "1e3"),
                ("[20]", "2e1"), ("seed = 3", "Seed = 3.0"),
                ("value_iteration", "Value-Iteration"), ('"epidemic"', '" Epidemic"'), ("n_agents", "n-agents"),
                ("[[0.9, 0.1, 0.0]]", "[0.9, 0.1, 0]"), ("[model]", "[Model]"), ("capacity", "Capacity"),
                ("resolution = 6", 'resolution = 6\nscheme = "Async Trajectory"'),
            ]
        ),
    ],
    ids=lambda _: "",
)  # fmt: skip
def test_a_config_as_people_save_or_type_it(tmp_path, data):
    clean = resolved(path := write_experiment(tmp_path))
    path.write_bytes(data)
    assert resolved(path) == clean


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("resolution = 6", "resolutoin = 6", 14, "Did you mean 'resolution'?"),
        ('"q_learning"', '"q-lerning"', 13, "Did you mean 'q_learning'?"),
        ('method = "q_learning"', 'metod = "q_learning"', 13, "Did you mean 'method'?"),
        ('"epidemic"', '"epidemics"', 4, "Did you mean 'epidemic'?"),
        ("capacity", "capasity", 5, "Did you mean 'capacity'?"),
        ("[evaluate]", "[evaluation]", 17, "Did you mean 'evaluate'?"),
        ("iterations = 1000", 'scheme = "sync_ful"', 15, "Did you mean 'sync_full'?"),
        ("0.08", "0,08", 5, "decimal point"),
        ("0.08", '"0,08"', 5, "decimal point"),
        ("0.9, 0.1, 0.0", "0,9, 0,1, 0", 18, "decimal point"),
        ('"epidemic"', "epidemic", 4, "needs quotes"),
        ("resolution = 6", "resolution = 6.5", 14, "whole number"),
        ("resolution = 6", "resolution = 1e6", 14, "would fit"),
        ("resolution = 6\n", "", 12, "q_learning needs resolution"),
        ("discount = 0.8", "discount = 8", 5, "discount must be"),
        ("horizon = 8", "horizon = -8", 20, "greater than or equal to 1"),
        ("iterations = 1000", 'label = "café"', 15, "no other solver"),
        ('"q_learning"\nresolution = 6', '"policy_gradient"', 12, "must be an LQModel"),
    ],
)
def test_a_mistake_is_shown_before_any_work(tmp_path, old, new, line, message):
    path = write_experiment(tmp_path, config=CONFIG.replace(old, new))
    result = mfrl_command("run", path, "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert f"small.toml, line {line}" in result.stderr
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("solver.0.resolutoin=5", "Did you mean 'resolution'?"),
        ("solver.7.resolution=5", "no solver '7'"),
        ("resolution=5", "Did you mean 'solver.resolution'?"),
        ("model.args.capacity=0,08", "decimal point"),
        ("evaluate.horizon=soon", "integer"),
        ("seed", "key=value"),
    ],
)
def test_a_mistake_in_a_setting_names_the_option(tmp_path, setting, message):
    result = mfrl_command("run", write_experiment(tmp_path), "--set", setting, "--out", tmp_path / "out")
    assert (result.exit_code, result.stderr.startswith(f"error: --set {setting}: ")) == (2, True)
    assert message in result.stderr


@pytest.mark.parametrize(
    ("action", "message"), [("nu = nu[3, 2, 1, 0]", "IndexError"), ("nu = = 1", "SyntaxError")]
)
def test_an_error_in_the_users_model_shows_their_line(tmp_path, action, message):
    result = mfrl_command("run", write_experiment(tmp_path, action), "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert f"own.py, line 13: {message}" in result.stderr
    assert result.stderr.rstrip().endswith(action)
    assert mfrl_command("run", write_experiment(tmp_path, "pass"), "--out", tmp_path / "out").exit_code == 0


@pytest.mark.parametrize("name", PRESETS)
def test_presets_are_listed_valid_and_resolve_to_themselves(tmp_path, name):
    assert f"  {name} " in mfrl_command("list").stdout
    (tmp_path / "again.toml").write_text(config_text(Experiment(PRESETS[name]), ""))
    assert resolved(tmp_path / "again.toml") == resolved(PRESETS[name])


def test_an_unknown_preset():
    assert "Did you mean 'planning-noise'?" in mfrl_command("run", "planing-noise").stderr
