"""Drawing summary.png at the end of a run that was started by a command or from Python."""

from __future__ import annotations

import os
from typing import Any

from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.loop.progress import Console
from hpc_coarsen.storage.directory import RunDirectory


def draw_if_finished(case: Case, path: str | os.PathLike[str], record: dict[str, Any], console: Console) -> None:
    """Draw the picture of a run that has finished and wants one. The run is safe, so trouble here is only a warning."""
    if record["status"] != "finished" or not case.output.picture or not console.is_root:
        return
    directory = RunDirectory(path)
    try:
        from hpc_coarsen.analysis.figures.summary import draw_summary  # Matplotlib is slow to load

        draw_summary(directory.path)
    except Exception as error:
        console.warn(f"no picture was drawn: {error}")
    else:
        console.say(f"picture: {directory.picture}")
