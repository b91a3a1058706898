"""Exact transitions. They do no I/O and know no model by name."""
