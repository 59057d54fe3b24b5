"""The case: its tables and its file. Nothing here starts MPI."""
