"""The running of a job: its loop, its checkpoints and its result."""
