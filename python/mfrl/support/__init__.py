"""What every layer uses: errors, checks of input, memory, seeds, progress and threads."""
