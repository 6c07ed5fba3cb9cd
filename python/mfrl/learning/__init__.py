"""Learning by acting: run a world, fit its moves, solve the fit, and repeat."""
