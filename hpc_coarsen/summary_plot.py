"""Drawing summary.png at the end of a run that was started by a command or from Python."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import Any

from hpc_coarsen.case.tables.schema import Case
from hpc_coarsen.errors import CoarsenError
from hpc_coarsen.planning.cautions import merged
from hpc_coarsen.runner.progress import Console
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
        warning = f"no picture was drawn: {error}"
        console.warn(warning)
        with suppress(OSError, CoarsenError), directory.claimed():  # the disk may be the trouble
            latest = directory.read_record()
            directory.write_record({**latest, "warnings": merged([*latest.get("warnings", ()), warning])})
    else:
        console.say(f"picture: {directory.picture}")
