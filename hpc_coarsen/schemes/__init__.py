"""Time steps, the choice of their size, and the stepper that carries them out."""
