"""The world of a [[solver]] section with method = "learn"."""

from typing import Any

from mfrl.experiments.config.model_file import ModelFile
from mfrl.experiments.config.model_section import read_own
from mfrl.experiments.config.source import Source
from mfrl.problems.statement.finite import FiniteModel
from mfrl.problems.statement.population import Population, model_of


def read_world(
    source: Source, index: int, section: dict[str, Any], problem: Any, files: list[ModelFile]
) -> object:
    """The user's own, or the function or class that makes it; or else a population of the model."""
    if "world" in section:
        if "n_agents" in section:
            raise ValueError(
                "n_agents is for a population of the model, and a world has its own agents; give one"
            )
        if isinstance(name := section["world"], str) and ":" not in name and files:
            section["world"] = f"{files[0].path}:{name}"
        world = read_own(source, ("solver", index, "world"), section, files, "my_model.py:MyWorld")
        return world() if isinstance(world, type) or not hasattr(world, "reset") else world
    model = model_of(problem)
    if isinstance(model, FiniteModel) and model.transition is not None and "n_agents" in section:
        return model.population(section["n_agents"])
    if not isinstance(problem, Population):
        raise ValueError(
            'learn needs a world of yours, as in world = "my_model.py:MyWorld"; or for a model that has its moves, '
            "the size of a population, as in n_agents = 1000"
        )
    return problem
