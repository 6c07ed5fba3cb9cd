"""The decision with which a report opens: what to do now, what that saves, and how far to trust it.

`summary.py` computes the object "decision" of `summary.json`, with the help of `today.py`. `wording.py`,
`state_table.py` and `trust.py` put it into plain sentences and tables, in the user's own `units.py`.
"""
