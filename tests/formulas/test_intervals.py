"""Bounds by interval arithmetic hold every value, and close in on it."""

import numpy as np
import pytest

from hpc_coarsen.formulas.intervals import Interval, enclosures
from hpc_coarsen.formulas.parser import parse
from hpc_coarsen.formulas.tree import FUNCTIONS, Formula, evaluate

TEXTS = [f"{name}({', '.join(['x', 't', 'x*t'][:count])})" for name, (count, _) in FUNCTIONS.items()]
TEXTS += ["x*t - x", "x/t", "x % t", "-x^2", "x^3", "x^-2", "x^-3", "x^1.5", "x^-0.5", "x^t", "x < t", "x >= t"]
TEXTS += ["where(x > t, x, t^2)"]


@pytest.mark.parametrize("text", TEXTS)
def test_the_bounds_hold_every_value_and_are_close_for_narrow_intervals(text):
    generator, tree = np.random.default_rng(0), parse(text, ["x", "t"])
    lows = generator.uniform(-4, 4, (2, 2000)) * generator.choice([0.2, 1], (2, 2000))
    if text == "x^t":
        lows[0] = np.abs(lows[0])
    for widths in (generator.uniform(0, 3, lows.shape), 1e-9):
        given = {name: Interval(*ends) for name, *ends in zip("xt", lows, lows + widths, strict=True)}
        (bounds,) = enclosures(Formula((), [tree]), given)
        points = lows + widths * generator.uniform(size=(50, *lows.shape))
        values = evaluate(tree, {"x": points[:, 0], "t": points[:, 1]})
        is_defined = np.isfinite(values)
        assert ((bounds.low - 1e-12 <= values) & (values <= bounds.high + 1e-12))[is_defined].all()
    assert np.median(bounds.high[is_defined[0]] - bounds.low[is_defined[0]]) < 1e-7
