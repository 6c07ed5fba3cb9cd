"""From TOML text to checked models and solver calls."""
