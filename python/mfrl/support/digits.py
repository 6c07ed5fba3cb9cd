"""Writes a number for people to read, in messages and tables."""

# From this size on a number would have more digits than a float holds, so it keeps its exponent.
_LARGEST_WRITTEN_OUT = 1e15


def in_digits(number: float, digits: int = 6) -> str:
    """Return the number with that many significant digits. A large one has commas, and no exponent."""
    text = f"{number:.{digits}g}"
    is_large = abs(number) >= 1000 or "e+" in text
    return f"{float(text):,.0f}" if is_large and abs(number) < _LARGEST_WRITTEN_OUT else text
