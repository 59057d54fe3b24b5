"""Agreeing, reducing and exchanging among MPI ranks. Nothing here knows what the numbers mean."""
