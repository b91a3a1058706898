"""The search of any other action, by short chains."""
