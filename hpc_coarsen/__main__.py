"""The entry point of `python -m hpc_coarsen`."""

import gc
import sys

from hpc_coarsen.cli import main

status = main()
gc.freeze()  # or Python searches all the libraries for garbage as it exits
sys.exit(status)
