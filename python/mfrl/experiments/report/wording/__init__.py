"""Turns an experiment's summary (the contents of `summary.json`) into tables and sentences.

The terminal and `report.html` show the same text, so both get it from here. This package does not import Matplotlib.
`formatting.py` formats single values, `tables.py` fills the tables, and `messages.py`
writes the remarks and warnings.
"""

from mfrl.experiments.report.wording.formatting import (
    cost_name,
    describe_law,
    grouped,
    show_cost,
    show_population,
    show_start,
)
from mfrl.experiments.report.wording.messages import remarks_of, warnings_of
from mfrl.experiments.report.wording.tables import (
    candidate_listing,
    cost_listing,
    game_listing,
    learning_listing,
    outcome_listing,
    stationary_listing,
)
from mfrl.support.listing import Listing

__all__ = [
    "Listing",
    "candidate_listing",
    "cost_listing",
    "cost_name",
    "describe_law",
    "game_listing",
    "grouped",
    "learning_listing",
    "outcome_listing",
    "remarks_of",
    "show_cost",
    "show_population",
    "show_start",
    "stationary_listing",
    "warnings_of",
]
