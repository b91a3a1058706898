"""Analysis across runs: their table, their limits, and reweighting."""
