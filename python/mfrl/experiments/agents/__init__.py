"""`mfrl assign`: from a run and a list of agents to their actions."""
