"""A claim of the paper beside a measurement, and the rule that decides between them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from matplotlib.figure import Figure

from hpc_coarsen.analysis.fits.statistics import Estimate


class Claim(NamedTuple):
    """A number that the paper predicts, its measurement, and how far apart the two may be."""

    text: str
    predicted: float
    measured: Estimate
    allowance: float  # for a law that holds only in a limit; it is fixed before measuring
    is_upper_bound: bool = False

    @property
    def verdict(self) -> str:
        """Whether the measurement "agrees", "differs" or is "undecided". docs/errors.md gives the rule."""
        if self.is_upper_bound:
            excess = self.measured.value - self.predicted
            error = self.measured.error
            return "undecided" if abs(excess) <= 3 * error else "agrees" if excess < 0 else "differs"
        gap = abs(self.measured.value - self.predicted)
        error = self.measured.error
        if gap > self.allowance + 3 * error:
            return "differs"
        return "agrees" if gap <= self.allowance + error and error <= self.allowance else "undecided"


@dataclass
class Evidence:
    """A figure of the study, with the claims that it decides."""

    name: str
    title: str
    figure: Figure
    caption: str
    claims: list[Claim]
    notes: list[str] = field(default_factory=list)
