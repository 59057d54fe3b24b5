"""Turning kernels into machine code, and caching it."""
