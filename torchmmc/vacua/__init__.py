"""Finding the vacua of an action, weighing them, and placing chains in them."""
