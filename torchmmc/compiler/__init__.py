"""From a formula in torch to programs for `kernels/jit_program.py`: its value and its gradient."""
