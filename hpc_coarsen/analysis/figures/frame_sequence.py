"""The pictures of a run in order: its frames, or else the same views of its snapshots."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.case.tables.output_table import FrameSchedule
from hpc_coarsen.errors import InputError
from hpc_coarsen.storage.formats.frames import Frame, read_frame
from hpc_coarsen.storage.formats.snapshots import read_snapshot
from hpc_coarsen.storage.formats.views import VOLUME, shown_shape, views


class FrameSequence:
    """At most `most` pictures of a run, evenly chosen. Those that can't be read are left out, and named in `problems`.

    An ensemble shows its first member.
    """

    def __init__(self, run: RunReader, most: int | None = None) -> None:
        self._is_of_a_member = bool(run.members)
        self.run = run = next(iter(run.samples), run)
        self.source = "frames" if run.frame_paths else "snapshots"
        paths = run.frame_paths or run.snapshot_paths
        self.available, self.problems, self._paths = len(paths), [], []
        self.ranges = dict.fromkeys(
            run.fields, (np.inf, -np.inf)
        )  # over the whole sequence, so that colours hold still
        for index in np.linspace(0, len(paths) - 1, min(len(paths), most or len(paths))).round().astype(int):
            try:
                self.last = self._read(paths[index])
            except InputError as error:
                self.problems.append(str(error))
                continue
            self._paths.append(paths[index])
            for name, values in (each for view in self.last.pictures.values() for each in view.items()):
                self.ranges[name] = (min(self.ranges[name][0], values.min()), max(self.ranges[name][1], values.max()))

    def __len__(self) -> int:
        return len(self._paths)

    def __str__(self) -> str:
        count = f"{len(self)} of the {self.available}" if len(self) < self.available else len(self)
        return (
            f"{count} {self.source}".removesuffix("s" * (self.available == 1))
            + " of the first member" * self._is_of_a_member
        )

    def __iter__(self) -> Iterator[Frame]:
        return map(self._read, self._paths)

    def _read(self, path: Path) -> Frame:
        if self.source == "frames":
            return read_frame(path)
        size, pictures = FrameSchedule().size, {}
        for view, region in views(self.run.grid.shape, size).items():
            read = {
                name: read_snapshot(path, name, region) for name in self.run.fields[: 1 if view == VOLUME else None]
            }
            pictures[view] = {name: values.reshape(shown_shape(view, region)) for name, (values, _) in read.items()}
        return Frame({**read[self.run.fields[0]][1], "size": size}, pictures)
