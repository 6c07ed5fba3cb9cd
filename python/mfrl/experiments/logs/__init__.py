"""Experiments on a model that is fitted to a *log*: a table of each agent's state and action at each time.

`draft.py` writes a first model file from a log, for `mfrl init --log`, with the help of `flags.py`.
`verdicts.py` cross-validates a run's solvers. `data_summary.py`, `wording.py` and `counts_figure.py` make the
report's section on the data.
"""
