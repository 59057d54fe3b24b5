"""Equations in a domain of any shape, as a rewriting of their graphs. docs/method.md has the derivation."""
