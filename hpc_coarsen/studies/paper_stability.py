"""The stability boundary in (a1, a2)."""

from __future__ import annotations

import itertools
from collections.abc import Callable

from hpc_coarsen.analysis.figures.canvas import panels
from hpc_coarsen.analysis.fits.statistics import Estimate
from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.studies.claims import Claim, Evidence
from hpc_coarsen.studies.study import SILENT, Study, Task

MODELS = ("cahn-hilliard", "allen-cahn")


def run(study: Study) -> Callable[[], list[Evidence]]:
    """Take huge steps for each pair (a1, a2), and return what turns the runs into findings."""
    a1s = (1.7, 2.5) if study.quick else (1.5, 1.8, 1.95, 2.05, 2.2, 2.5, 3.0)
    a2s = (0.0, 0.8) if study.quick else (-1.0, 0.0, 0.3, 0.45, 0.55, 0.7, 1.0)
    points = {f"{m}-{a1}-{a2}": (m, a1, a2) for m, a1, a2 in itertools.product(MODELS, a1s, a2s)}
    tasks = {
        name: Task(
            Case(
                model={"name": model},
                grid={"shape": [48, 48]},
                scheme={"name": "eyre", "a1": a1, "a2": a2, "dt": 1e6},
                stop={"steps": 500},
                output={**SILENT, "series": False, "checkpoint": False},
            )
        )
        for name, (model, a1, a2) in points.items()
    }
    runs = study.each("stability", tasks, may_blow_up=True)

    def analyse() -> list[Evidence]:
        stable = {points[name]: run.status == "finished" and not run.info["energy_rises"] for name, run in runs.items()}
        figure, both = panels(2)
        for axes, model in zip(both, MODELS, strict=True):
            axes.fill_between([2, max(a1s) + 0.1], min(a2s) - 0.1, 0.5, color="0.9")
            for (name, a1, a2), falls in stable.items():
                if name == model:
                    axes.plot(a1, a2, "C0o" if falls else "C3x")
            axes.set(title=model, xlabel="a1", ylabel="a2")
        inside, outside = (
            [v for (_, a1, a2), v in stable.items() if (a1 > 2 and a2 < 0.5) == w] for w in (True, False)
        )
        claim = Claim(
            "Fraction of runs with a1 > 2, a2 < 1/2 in which E never rises",
            1,
            Estimate(sum(inside) / len(inside), 0),
            0,
        )
        caption = "500 steps of dt = 10⁶ on 48². Dots: E never rose. Crosses: it did. Grey: the paper's stable region."
        note = (
            f"E never rose in {sum(inside)} of {len(inside)} runs inside the region, "
            f"and in {sum(outside)} of {len(outside)} outside it."
        )
        return [Evidence("stability", "Stability", figure, caption, [claim], [note])]

    return analyse
