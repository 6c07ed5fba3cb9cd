"""The episodes on disk. No solver can make them again, so each is written at once, and any later release reads them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfrl.learning.episodes import Episode, Forecast
from mfrl.problems.spec import Spec
from mfrl.solvers.loop import Arrays
from mfrl.storage.archive import read_archive, write_archive


@dataclass(frozen=True)
class Record:
    """An episode, with its cost when it was run."""

    episode: Episode
    cost: float
    forecast: Forecast


class EpisodeFile:
    def __init__(self, path: Path) -> None:
        self.path, self.count = path, 0

    def restore(self) -> Arrays | None:
        if not (self.path.exists() and self.path.stat().st_size):
            return None
        metadata, arrays = read_archive(self.path)
        if metadata.get("kind") != "episodes":
            raise ValueError(f"{self.path} holds no episodes of learn; give the checkpoint another name")
        return arrays

    def offer(self, snapshot: Callable[[], Arrays]) -> None:
        write_archive(self.path, {"kind": "episodes"}, arrays := snapshot())
        self.count = len(arrays["costs"])


def packed(records: Sequence[Record], spec: Spec) -> Arrays:
    arrays: Arrays = {"states": np.array(spec.states), "actions": np.array(spec.actions)}
    arrays["costs"] = np.array([[each.cost, *each.forecast] for each in records]).reshape(-1, 3)
    for number, each in enumerate(records):
        moves = each.episode.moves
        arrays[f"moves.{number}"] = moves.astype(np.min_scalar_type(moves.max()))
        arrays[f"regimes.{number}"] = each.episode.regimes
    arrays["n_regimes"] = np.array(spec.n_regimes)
    return arrays


def unpacked(arrays: Arrays | None, spec: Spec) -> list[Record]:
    if arrays is None:
        return []
    for name, now in packed([], spec).items():
        if name != "costs" and not np.array_equal(arrays.get(name, ()), now):
            raise ValueError(
                f"the checkpoint's episodes are of a model with other {name.removeprefix('n_')}; "
                "give the checkpoint another name"
            )
    records = []
    for number, (cost, *forecast) in enumerate(arrays["costs"].tolist()):
        episode = Episode(*(arrays[f"{name}.{number}"].astype(np.int64) for name in ("moves", "regimes")))
        if len(episode.regimes) > (spec.horizon or np.inf):
            raise ValueError(f"the checkpoint's episodes go past the model's horizon of {spec.horizon} steps")
        records.append(Record(episode, cost, Forecast(*forecast)))
    return records
