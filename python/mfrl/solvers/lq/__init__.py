"""Learning the gains of linear-quadratic problems."""
