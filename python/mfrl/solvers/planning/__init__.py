"""Plans from one start, by forward and backward passes."""
