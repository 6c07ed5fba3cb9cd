"""Maps from a law to a kernel."""
