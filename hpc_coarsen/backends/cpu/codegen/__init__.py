"""Turning plain Python kernels into machine code, and caching it."""
