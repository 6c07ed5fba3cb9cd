"""Experiments from one file. Users reach them through the `mfrl` command."""
