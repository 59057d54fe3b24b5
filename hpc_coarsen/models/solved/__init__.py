"""Fields that are solved for at every moment, and not stepped in time."""
