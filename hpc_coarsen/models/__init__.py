"""Equations, and the ways to write one: as text, as a built-in model, or as a `Model` in Python."""
