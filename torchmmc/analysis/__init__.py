"""Errors and diagnostics, computed from draws alone."""
