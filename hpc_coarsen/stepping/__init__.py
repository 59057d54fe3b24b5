"""Taking steps. Read `stepper.py` first.

`evaluator.py` runs the stages of a step on a back end, and `totals.py` reads what they measured. `history.py` keeps the
last few states. `motion.py` turns a step's sums into measures of its error, by which `error_control.py` sizes the next.
"""
