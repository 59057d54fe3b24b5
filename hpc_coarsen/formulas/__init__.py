"""Expressions as data: reading, evaluating, differentiating and printing them. None is ever run as Python."""
