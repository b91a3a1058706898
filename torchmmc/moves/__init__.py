"""Transitions, each with its tuner. They do no I/O and know no model by name."""
