"""What a good NumPy or Numba user would write in place of mfrl."""
