"""Ready-made problems. Each is a function that returns a model, and is built on the public API alone.

Each file opens with its model's equations and source, and can serve as a template for a model of your own. A good
first one to read is `epidemic.py`. `docs/models.md` has a table of them all.

A model's parameters are bound to its `_transition`, `_move` and `_cost` with `functools.partial`, and not with a
closure, so that the model can be pickled. A pickle holds the names of those functions and of their keywords, so these
names must not change.
"""

from mfrl.models.age_epidemic import age_epidemic
from mfrl.models.aiyagari import aiyagari
from mfrl.models.buses import buses
from mfrl.models.clinic import clinic
from mfrl.models.crowd import crowd
from mfrl.models.cybersecurity import cybersecurity
from mfrl.models.epidemic import epidemic
from mfrl.models.fleet import fleet
from mfrl.models.planning import planning
from mfrl.models.scalar_lq import scalar_lq
from mfrl.models.swarm import swarm
from mfrl.models.thermostats import thermostats
from mfrl.models.trader import trader
from mfrl.models.truncated_lq import truncated_lq
from mfrl.models.vaccination import vaccination

__all__ = [
    "age_epidemic",
    "aiyagari",
    "buses",
    "clinic",
    "crowd",
    "cybersecurity",
    "epidemic",
    "fleet",
    "planning",
    "scalar_lq",
    "swarm",
    "thermostats",
    "trader",
    "truncated_lq",
    "vaccination",
]
