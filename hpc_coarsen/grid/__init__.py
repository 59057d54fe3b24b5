"""The grid: its axes and wavenumbers, the derivatives on it, and how it is shared among the ranks."""
