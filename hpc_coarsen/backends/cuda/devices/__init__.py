"""What runs kernels: a GPU, through CuPy, or an emulator on the CPU."""
