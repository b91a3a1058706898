"""The state of a batch of chains, and the accept tests that move it."""
