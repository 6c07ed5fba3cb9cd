"""Numerical optimisers. They know nothing of models: each gets a function, or the arrays of a programme.

Most search over *kernels*, which are arrays whose rows are probabilities of actions, by moving the kernels' logits.

| File | Holds |
|---|---|
| `iterate.py` | the current point of such a search, on which the next five files work |
| `mirror_descent.py` | entropic mirror descent with momentum |
| `lbfgs.py` | the quasi-Newton method L-BFGS |
| `descent.py` | the default for a smooth cost: mirror descent first, and then L-BFGS |
| `adam.py` | Adam, for a cost with kinks and for neural networks |
| `mirror_prox.py` | mirror-prox, for the equilibrium of a game |
| `lagrangian.py` | the augmented Lagrangian, which turns constraints into a penalty |
| `newton.py` | Newton's step on a whole flow |
| `krylov.py` | the solution of a linear system whose matrix is known only by its products |
"""
