"""Collective measurements of a state."""
