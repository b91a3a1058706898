"""What is sampled: one family of actions a file."""
