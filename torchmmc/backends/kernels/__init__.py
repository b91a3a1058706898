"""The kernels of the CPU back end, which Numba compiles. They know no model and no sampler."""
