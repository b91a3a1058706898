"""The search of an action that sees only the eigenvalues, by the minima of A."""
