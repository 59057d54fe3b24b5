"""What follows from a free energy alone: its phases, and the interface between them."""
