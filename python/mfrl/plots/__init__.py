"""Plots. Each draws on the Matplotlib axes `ax`, or on a new figure, and returns the axes."""

from mfrl.plots.curves import lq_convergence, training_curve
from mfrl.plots.places import map
from mfrl.plots.populations import flows, kernel, law
from mfrl.plots.timetable import schedule
from mfrl.plots.triangles import simplex_policy, simplex_value

__all__ = [
    "flows",
    "kernel",
    "law",
    "lq_convergence",
    "map",
    "schedule",
    "simplex_policy",
    "simplex_value",
    "training_curve",
]
