"""Speed against BlackJAX and against bare matrix products: `python -m benchmarks --help`."""
