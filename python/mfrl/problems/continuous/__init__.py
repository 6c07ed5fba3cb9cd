"""The inside of a `ContinuousModel`, which has two views: real particles, and a finite model on a grid.

grid.py          the nodes in the domain, and what happens at its edges
start.py         the distribution of the first positions
layout.py        the shapes in which the user's formulas get their arguments
law.py           the statistics of the population that those formulas may read
formulas.py      calls the formulas, and checks their results
particles.py     the particles, on which every cost is measured
grid_model.py    the finite model, on which the solvers work
"""
