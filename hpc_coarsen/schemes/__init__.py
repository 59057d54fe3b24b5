"""Time schemes, and the program that joins one to an equation. Nothing here needs MPI."""
