"""Writing CUDA. `headers/` holds what kernels share, and Python adds the sizes, the formulas and their order."""
