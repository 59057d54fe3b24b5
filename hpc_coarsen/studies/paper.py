"""`study paper`: each claim of Cheng's "Error analysis in unconditionally stable coarsening algorithms", measured."""

from __future__ import annotations

from hpc_coarsen.analysis.pages.page import Page
from hpc_coarsen.studies import paper_allen_cahn, paper_stability, paper_steps, paper_structure
from hpc_coarsen.studies.study import Study

# Each part makes its runs on all ranks, and returns a function that analyses them on one.
PARTS = (paper_stability, paper_allen_cahn, paper_steps, paper_structure)


def run(study: Study) -> None:
    """Make the runs of every part of the study, and write its page."""
    analyses = [part.run(study) for part in PARTS]

    def fill(page: Page) -> None:
        findings = [finding for analyse in reversed(analyses) for finding in analyse()]
        if study.quick:
            page.warning("these are --quick runs, on small boxes and to early times: they decide nothing")
        rows = [
            [
                claim.text,
                f"{'< ' if claim.is_upper_bound else ''}{claim.predicted:.3g}",
                claim.measured,
                f"{claim.allowance:g}",
                claim.verdict,
            ]
            for finding in findings
            for claim in finding.claims
        ]
        page.table(["Claim", "Paper", "Measured", "Allowance", "Verdict"], rows)
        for finding in findings:
            page.heading(finding.title)
            page.figure(finding.name, finding.figure, finding.caption)
            for note in finding.notes:
                page.paragraph(note)

    study.conclude("The paper's error analysis, measured", fill)
