"""Ready-made problems, each built on the public API alone."""

from mfrl.models.cybersecurity import cybersecurity
from mfrl.models.epidemic import epidemic
from mfrl.models.planning import planning
from mfrl.models.scalar_lq import scalar_lq
from mfrl.models.thermostats import thermostats

__all__ = ["cybersecurity", "epidemic", "planning", "scalar_lq", "thermostats"]
