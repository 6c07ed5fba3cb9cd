"""The command `mfrl assign`, which applies a saved policy to a CSV list of individual agents.

`command.py` carries it out. It uses `policy_choice.py` to pick one of a run's policies, `roster.py` and
`log_columns.py` to read the agents' states, and `options.py` to read the options `--spent` and `--absent`.
"""
