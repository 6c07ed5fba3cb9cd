"""What a release promises. Run as a script with a version, it records that release's names and pickles."""

import inspect
import json
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import typer.main

import mfrl
from mfrl.cli import app
from mfrl.problems.dynamics.interface import dynamics_of
from reference import uniform_kernel
from solutions import KINDS, LAW, SAVED, behaviour, solution

RELEASES = SAVED / "releases"
KERNEL = [[0.7, 0.3], [0.2, 0.8], [1, 0]]


def without_addresses(text):
    return re.sub(" at 0x[0-9a-f]+", "", text)


def signature(function):
    return [
        [
            each.name,
            each.kind.name,
            None if each.default is each.empty else without_addresses(repr(each.default)),
        ]
        for each in inspect.signature(function).parameters.values()
    ]


def surface():
    """Each public name, with its parameters if it can be called."""
    found = {}

    def add(name, value):
        takes_arguments = inspect.isroutine(value) or inspect.isclass(value)
        is_ours = getattr(value, "__module__", "").startswith("mfrl") and value is not mfrl.TooLargeError
        found[name] = signature(value) if takes_arguments and is_ours else []

    for module in (mfrl, mfrl.models, mfrl.plots, mfrl.linalg, mfrl.gym):
        for name in module.__all__:
            add(f"{module.__name__}.{name}", getattr(module, name))
    for kind, thing in things().items():
        for name in dir(thing):
            if not name.startswith("_") or name == "__call__":
                add(f"{kind}.{name}", getattr(thing, name))
    for name, command in typer.main.get_command(app).commands.items():
        found |= {f"command {name} {flag}": [] for each in command.params for flag in each.opts}
    return found


def box_step(mu, kernel, rng):
    return mu[:, ::-1], (mu * kernel[:, :, 0]).sum(axis=1)


def things():
    """One of each kind of object that a user may have pickled."""
    epidemic, lq = mfrl.models.epidemic(), mfrl.models.scalar_lq()
    return {
        **{kind: solution(kind) for kind in KINDS},
        **{f"{kind} policy": solution(kind).policy for kind in ("table", "neural", "open_loop")},
        **{name: getattr(mfrl.models, name)() for name in mfrl.models.__all__},
        "noisy cybersecurity": mfrl.models.cybersecurity(common_noise=True),
        "noisy planning": mfrl.models.planning(common_noise=True),
        "population": epidemic.population(50),
        "simulator": mfrl.Simulator(3, 2, box_step, discount=0.5),
        "grid": mfrl.SimplexGrid(3, 2),
        "estimate": mfrl.evaluate(epidemic, KERNEL, LAW),
        "trajectories": mfrl.simulate(epidemic, KERNEL, LAW, horizon=2),
        "lq paths": lq.simulate(0.1, 0.2, horizon=2, seed=0),
    }


def conduct(thing):
    """What a thing does, as lists."""
    if hasattr(thing, "starts"):
        has_box = dynamics_of(thing).spec.box is not None
        kernel = np.zeros(thing.n_states) if has_box else uniform_kernel(thing)
        return {"cost": mfrl.evaluate(thing, kernel, thing.starts[0], horizon=3, episodes=4, seed=0).mean}
    if isinstance(thing, mfrl.LQModel):
        return {
            "cost": thing.solve().cost,
            "sample": thing.sample_costs(0, 0, horizon=3, episodes=1, seed=0)[0],
        }
    if callable(thing):
        return {"kernel": thing(LAW).tolist()}
    shown = [name for name in ("mean", "points", "costs") if hasattr(thing, name)]
    return behaviour(thing) | {name: np.asarray(getattr(thing, name)).tolist() for name in shown}


if __name__ == "__main__":
    import released  # Under its own name, which the pickle then has.

    folder = Path(RELEASES, sys.argv[1])
    folder.mkdir(parents=True)  # A release's records never change.
    kept = released.things()
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    (folder / "surface.json").write_text(f"{{\n{lines}\n}}\n")
    (folder / "things.pickle").write_bytes(pickle.dumps(kept))
    (folder / "conduct.json").write_text(json.dumps({name: conduct(each) for name, each in kept.items()}))
