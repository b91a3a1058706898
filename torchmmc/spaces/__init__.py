"""What the variables are: matrices, their eigenvalues, or matrices on a thermal circle."""
