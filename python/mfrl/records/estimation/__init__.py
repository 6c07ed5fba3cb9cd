"""Estimates transition probabilities from observed transitions.

- `fit` gives every state and action a Dirichlet posterior (`dirichlet_posterior.py`). Its prior comes from similar
  states and actions (`similar_rows.py`, `transition_pools.py`, `prior_weights.py`), and respects the states that agents
  never leave (`absorbing.py`). A test says whether constant probabilities explain the data (`overdispersion.py`).
  If they do not, a draw resamples the log's times or agents (`resampling.py`).
- Waits of several steps have their likelihood in `long_waits.py`, which `fit` maximises by
  `expectation_maximisation.py`.
- `fit(coupled=True)` adds a small network by which the probabilities depend on the law (`law_screening.py`,
  `transition_network.py`, `network_training.py`).
- `calibrate` finds the parameters of a user's own model by maximum likelihood (`likelihood.py`, `changing_waits.py`,
  `fisher_scoring.py`).
"""
