"""log Z of a vacuum, by thermodynamic integration."""
