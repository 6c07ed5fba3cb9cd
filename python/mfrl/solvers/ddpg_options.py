"""The settings of a DDPG run."""

import json
import os
from dataclasses import dataclass

from mfrl.solvers.schedule import Schedule

X = json.loads(os.environ.get("X", "{}"))


@dataclass(frozen=True)
class Variant:
    """What separates our method from the published one."""

    environments: int
    updates_per_step: int
    # Whether each step is tried twice on the same random numbers, with opposite noise on the logits.
    # Otherwise it is tried once, with noise on the kernel.
    paired: bool
    critic_sees_joint_law: bool
    scales_costs: bool
    anneals_rates: bool
    keeps_best: bool
    actor_every: int
    logit_penalty: float
    longest_discount: float


VARIANTS = {
    "tuned": Variant(
        environments=X.get("envs", 64),
        updates_per_step=8,
        paired=True,
        critic_sees_joint_law=True,
        scales_costs=True,
        anneals_rates=True,
        keeps_best=True,
        actor_every=2,
        logit_penalty=X.get("pen", 1e-5),
        longest_discount=0.97,
    ),
    "published": Variant(
        environments=1,
        updates_per_step=1,
        paired=False,
        critic_sees_joint_law=False,
        scales_costs=False,
        anneals_rates=False,
        keeps_best=False,
        actor_every=1,
        logit_penalty=0.0,
        longest_discount=1.0,
    ),
}


@dataclass(frozen=True)
class Options:
    """The checked arguments of `ddpg`."""

    variant: Variant
    updates: int
    hidden: tuple[int, ...]
    activation: str
    batch_size: int
    critics: int
    actor_rate: float
    critic_rate: float
    target_rate: float
    buffer_size: int
    exploration: Schedule
    episode_length: int
    discount: float
    key: int
