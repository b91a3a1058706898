"""The named samplers and the one loop that runs any of them."""
