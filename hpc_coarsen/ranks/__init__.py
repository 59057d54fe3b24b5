"""Starting MPI, arranging its ranks, and agreeing among them. Nothing here knows what the numbers mean."""
