"""What each solver's policy truly costs, beside the baselines, its own estimate and a proven bound."""
