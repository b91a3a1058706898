"""What runs an action: HMC is written once in torch, and once in kernels for a CPU."""
