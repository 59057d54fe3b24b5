"""What is where in a run directory, and who may write to it. Nothing here needs MPI."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hpc_coarsen.errors import InputError
from hpc_coarsen.storage.files.atomic import remove_partial_files, write_atomically
from hpc_coarsen.storage.files.lock import Lock, is_held

FORMAT_VERSION = 3
CHECKPOINTS_KEPT = 2


class RunDirectory:
    """The paths of a run's files, its record in run.json, and its lock."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.case = self.path / "case.toml"
        self.case_data = self.path / "case-data.h5"
        self.record = self.path / "run.json"
        self.series = self.path / "series.csv"
        self.structure = self.path / "structure.h5"
        self.fields = self.path / "fields"
        self.xdmf = self.path / "fields.xdmf"
        self.vtkhdf = self.path / "fields.vtkhdf"
        self.export = self.path / "export.vtkhdf"
        self.domains = self.path / "domains.h5"
        self.autocorrelation = self.path / "autocorrelation.csv"
        self.waiting = self.path / "waiting"
        self.tracking = self.path / "tracking"
        self.profiles = self.path / "profiles.h5"
        self.spectrum = self.path / "spectrum.h5"
        self.frames = self.path / "frames"
        self.checkpoints = self.path / "checkpoints"
        self.measurements = self.path / "measurements"
        self.members = self.path / "members"
        self.picture = self.path / "summary.png"
        self.stop_file = self.path / "STOP"
        self.halt_file = self.path / ".hpc_coarsen.halt"  # by which one group of an ensemble stops the others
        self.lock_file = self.path / ".hpc_coarsen.lock"
        self._lock: Lock | None = None

    def member(self, index: int) -> RunDirectory:
        """The directory of an ensemble's member."""
        return RunDirectory(self.members / f"{index:03d}")

    def snapshot(self, index: int) -> Path:
        """The path of the snapshot with this number."""
        return self.fields / f"field-{index:06d}.h5"

    def snapshots(self) -> dict[int, Path]:
        """The snapshots that exist, by their numbers."""
        return _numbered(self.fields, "field")

    def frame(self, index: int) -> Path:
        """The path of the frame with this number."""
        return self.frames / f"frame-{index:06d}.h5"

    def saved_frames(self) -> dict[int, Path]:
        """The frames that exist, by their numbers."""
        return _numbered(self.frames, "frame")

    def waiting_state(self, waiting: float) -> Path:
        """The path of the state that is kept at a waiting time."""
        return self.waiting / f"state-{waiting!r}.h5"

    def labels(self, count: int) -> Path:
        """The path of the labels of the domains in the last of so many records."""
        return self.tracking / f"labels-{count:06d}.h5"

    def saved_labels(self) -> dict[int, Path]:
        """The files of labels that exist, by those counts."""
        return _numbered(self.tracking, "labels")

    def checkpoint(self, step: int) -> Path:
        """The path of the checkpoint of a step."""
        return self.checkpoints / f"step-{step:012d}.h5"

    def saved_checkpoints(self) -> dict[int, Path]:
        """The checkpoints that exist, by their steps."""
        return _numbered(self.checkpoints, "step")

    def prune_checkpoints(self, newest: int) -> None:
        """Remove all but the last few checkpoints up to a step. Any later ones are of a stretch that was taken back."""
        for step, path in reversed(self.saved_checkpoints().items()):
            if step > newest:
                path.unlink()
        for path in list(self.saved_checkpoints().values())[:-CHECKPOINTS_KEPT]:
            path.unlink()

    def find_record(self) -> dict[str, Any] | None:
        """run.json, if this program wrote it."""
        try:
            record = json.loads(self.record.read_bytes())
        except PermissionError:
            raise InputError(f"can't read {self.record}: permission denied") from None
        except (OSError, ValueError):
            return None
        if not isinstance(record, dict) or record.get("program") != "hpc_coarsen":
            return None
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has run format {record['format_version']}, and this hpc_coarsen reads up to "
                f"{FORMAT_VERSION}; upgrade it"
            )
        return record

    def read_record(self) -> dict[str, Any]:
        """run.json, with the status `killed` if it says `running` and no job is."""
        held = is_held(self.lock_file)
        record = self.find_record()
        if record is None:
            cause = "it has no run.json from hpc_coarsen" if self.path.exists() else "it does not exist"
            raise InputError(f"{self.path} is not a run directory: {cause}")
        if record["status"] == "running" and not held and not is_held(self.lock_file):
            record.update(status="killed", reason="its job ended without warning")
        return record

    def write_record(self, record: dict[str, Any]) -> None:
        """Replace run.json."""
        self.confirm_claim()
        # JSON has no infinity.
        finite = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in record.items()}
        content = {"program": "hpc_coarsen", "format_version": FORMAT_VERSION, **finite}
        write_atomically(self.record, json.dumps(content, indent=2) + "\n")

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Be the directory's only writer. If no run is recorded in it by the end, leave no trace."""
        self._refuse_foreign_files()
        created = [path for path in (self.path, *self.path.parents) if not os.path.lexists(path)]
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = Lock(self.lock_file)
            if not os.access(self.path, os.W_OK, effective_ids=True):
                lock.release()
                raise PermissionError(0, "Permission denied")
        except OSError as error:
            raise InputError(f"can't write to {self.path}: {error.strerror}") from error
        self._lock = lock
        try:
            inner = (self.fields, self.checkpoints, self.measurements, self.frames, self.waiting, self.tracking)
            for directory in (self.path, *inner):
                remove_partial_files(directory)
            yield
        finally:
            self._lock = None
            unused = not self.record.exists()
            if unused:
                self.lock_file.unlink(missing_ok=True)
            lock.release()
            with suppress(OSError):
                if unused:
                    for path in created:
                        path.rmdir()

    def confirm_claim(self) -> None:
        """Fail if another job has taken the directory from this one."""
        if self._lock is not None:
            self._lock.confirm()

    def _refuse_foreign_files(self) -> None:
        names = (self.case, self.record, self.series, self.structure, self.fields, self.xdmf, self.checkpoints)
        more = (self.vtkhdf, self.measurements, self.members, self.picture)
        taken = [path for path in (*names, *more) if os.path.lexists(path)]
        if taken and self.find_record() is None:
            raise InputError(f"{taken[0]} is not part of a run, and would be overwritten; choose another directory")


def _numbered(directory: Path, stem: str) -> dict[int, Path]:
    matches = ((re.fullmatch(rf"{stem}-(\d{{6,}})\.h5", path.name), path) for path in directory.glob("*.h5"))
    return dict(sorted((int(match[1]), path) for match, path in matches if match))
