"""`stationary_equilibrium`: a law and a kernel that stay the same for ever, and from which no agent gains by deviating.

equilibrium.py     the public function, and its loop
homotopy.py        a family of smoothed games that leads from an easy one to the user's, and Newton's step for them
continuation.py    the method that follows their equilibria from the one end to the other
responses.py       best responses and fictitious play, for a game on which that fails
verdict.py         the test of convergence
chain.py           the linear systems of one agent's Markov chain
solution.py        the result
"""
