"""The plain back end: whole NumPy arrays on one rank. It defines what each node means, and the others are tested on it.

An array of modes is real, by [kx, ky, (kz,) real or imaginary part]. Between walls the two parts are different modes.
"""
