"""The report's answers to "what if?", which a run saves as `what_if.json`.

`budgets.py` finds what a larger or smaller budget would do, with the help of `shadow_prices.py`. `arguments.py` finds
what other values of the model's arguments would do. `wording.py` puts both into words.
"""
