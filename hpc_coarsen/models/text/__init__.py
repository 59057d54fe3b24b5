"""Turning an equation that is written as expressions into an `Equation`."""
