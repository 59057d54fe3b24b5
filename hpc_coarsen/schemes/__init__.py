"""Time schemes: the formula by which a step updates one mode."""
