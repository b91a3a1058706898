"""From a torch formula to a `Program` for its value, and one for its gradient."""
