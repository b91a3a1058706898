"""A check of a search that assumes no wells, symmetries or smoothness."""
