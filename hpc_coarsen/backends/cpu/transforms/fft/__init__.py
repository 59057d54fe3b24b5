"""The complex FFT of one line of elements, which is that of several neighbouring lines of numbers at once.

`plan.py` has the interface. `builtin.py` is the algorithm, with the small transforms of `backends/butterflies.py`, and
`staged.py` gives the same results from `fftw.py`. `engine.py` says which length goes to which.
"""
