"""After the run, or during it: reading, fitting and plotting. Nothing here starts MPI or runs a directory's code."""
