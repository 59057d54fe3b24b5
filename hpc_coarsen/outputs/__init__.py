"""What a run records, and when."""
