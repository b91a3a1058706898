"""The search for the vacua of matrices on a thermal circle."""
