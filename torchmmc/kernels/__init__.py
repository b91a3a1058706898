"""Fast numerical building blocks that know nothing of models or samplers."""
