"""A finished run as a page, as figures and in the terminal."""
