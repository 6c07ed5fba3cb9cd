"""The command `mfrl assign`, which applies a saved policy to a CSV list of individual agents.

`command.py` carries it out, with the package `mfrl.decisions`. It uses `policy_choice.py` to pick one of a run's
policies, `run_model.py` to build the run's model again, and `options.py` to read the options `--spent` and `--absent`.
"""
