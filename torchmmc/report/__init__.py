"""Tables and figures of runs and sweeps."""
