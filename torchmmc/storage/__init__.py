"""Run folders, TensorBoard events and users' files."""
