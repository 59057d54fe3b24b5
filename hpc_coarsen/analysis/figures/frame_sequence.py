"""The pictures of a run in order: its frames, or else the same views of its snapshots."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpc_coarsen.analysis.reader import RunReader
from hpc_coarsen.case.tables.output_table import FrameSchedule
from hpc_coarsen.errors import InputError, suggestion
from hpc_coarsen.models.domain.arrays import WEIGHT
from hpc_coarsen.storage.formats.frames import Frame, finite, read_frame
from hpc_coarsen.storage.formats.snapshots import read_snapshot
from hpc_coarsen.storage.formats.views import VOLUME, shown_shape, views


class FrameSequence:
    """At most `most` pictures of a run, evenly chosen. Those that can't be read are left out, and named in `problems`.

    They are of all the fields, or of the field, counted field or quantity that is to be shown. In 3D the interface is
    that of `solid`. An ensemble shows its first member.
    """

    def __init__(self, run: RunReader, most: int | None = None, show: str | None = None) -> None:
        self._is_of_a_member = bool(run.members)
        self.run = run = next(iter(run.samples), run)
        if show is not None and show not in (known := (*run.fields, *run.counted, *run.quantities)):
            raise InputError(f"{run.path} has no field or quantity called {show!r}; {suggestion(show, known)}")
        self.names = tuple(run.counted.get(show, [show])) if show else run.fields
        is_quantity = show in run.quantities
        case = run.case
        if is_quantity and show not in (*case.also("frames"), *case.also("fields")):
            raise InputError(f"{run.path} has no pictures of {show}; list it in output.frames.also")
        self.source = "frames" if run.frame_paths and (not is_quantity or show in case.also("frames")) else "snapshots"
        self.solid = self.names[0] if is_quantity or self.source == "snapshots" else run.fields[0]
        self.velocity = [] if is_quantity else case.velocity_names
        """The components that the planes hold too."""
        self._shape = [WEIGHT.name] if run.grid.has_domain else []
        paths = run.frame_paths if self.source == "frames" else run.snapshot_paths
        self.available = len(paths)
        self.problems = []
        self._paths = []
        # Over the whole sequence, so that colours hold still.
        ranges = defaultdict[str, tuple[float, float]](lambda: (np.inf, -np.inf))
        for index in np.linspace(0, len(paths) - 1, min(len(paths), most or len(paths))).round().astype(int):
            try:
                frame = self._read(paths[index])
            except InputError as error:
                self.problems.append(str(error))
                continue
            if frame is None:
                continue
            self.last = frame
            self._paths.append(paths[index])
            for view in frame.pictures.values():
                is_inside = view[WEIGHT.name] > 0.5 if self._shape else True
                for name, values in view.items():
                    low, high = ranges[name]
                    ranges[name] = (values.min(initial=low, where=is_inside), values.max(initial=high, where=is_inside))
        self.ranges = {name: ranges[name] for name in self.names}
        self.solid_range = ranges[self.solid]

    def __len__(self) -> int:
        return len(self._paths)

    def __str__(self) -> str:
        count = f"{len(self)} of the {self.available}" if len(self) < self.available else len(self)
        noun = self.source.removesuffix("s") if self.available == 1 else self.source
        whose = " of the first member" if self._is_of_a_member else ""
        return f"{count} {noun}{whose}"

    def __iter__(self) -> Iterator[Frame]:
        return filter(None, map(self._read, self._paths))

    def _read(self, path: Path) -> Frame | None:
        """None if it is from before the quantity was added."""
        is_quantity = self.names[0] not in self.run.fields
        if self.source == "frames":
            attributes, stored = read_frame(path)
            if is_quantity and any(self.solid not in view for view in stored.values()):
                return None
            return Frame(attributes, {view: {name: stored[view][name] for name in self._in(view)} for view in stored})
        if is_quantity and self.solid not in self.run.in_snapshot(self.run.snapshot_paths.index(path)):
            return None
        size = FrameSchedule().size
        pictures = {}
        for view, region in views(self.run.grid.shape, size).items():
            read = {name: read_snapshot(path, name, region) for name in self._in(view)}
            pictures[view] = {
                name: finite(values.reshape(shown_shape(view, region))) for name, (values, _) in read.items()
            }
        return Frame({**read[self.solid][1], "size": size}, pictures)

    def _in(self, view: str) -> tuple[str, ...]:
        return (self.solid, *self._shape) if view == VOLUME else (*self.names, *self.velocity, *self._shape)
