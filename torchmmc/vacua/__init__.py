"""The minima of the free energy of a trace action, and their weights."""
