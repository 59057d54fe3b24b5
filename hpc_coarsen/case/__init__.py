"""The case: its schema, its file, its defaults and its limits. Nothing here starts MPI."""
