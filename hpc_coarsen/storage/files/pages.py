"""Several ranks writing to one file, with nothing but `pwrite`.

An NFS client sends whole pages back, so two nodes that write to one page undo each other. Here every page has one
writer: a rank writes the pages that it fills, and rank 0 those that ranks share.
"""

from __future__ import annotations

import ctypes
import errno
import mmap
import os
from collections import Counter, defaultdict

from mpi4py import MPI

from hpc_coarsen.storage.files.atomic import write_all

PAGE = mmap.PAGESIZE


class PageWriter:
    """A writer that writes a rank's whole pages at once, and keeps the parts of pages for rank 0 to write."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._scraps: dict[int, list[tuple[int, bytes]]] = defaultdict(list)
        self._filled: Counter[int] = Counter()

    def write(self, offset: int, content: memoryview) -> None:
        """Write some bytes at an offset, or keep them if they do not fill a page."""
        head = min(-offset % PAGE, len(content))
        tail = len(content) - (len(content) - head) % PAGE
        self._keep(offset, content[:head])
        write_all(self._descriptor, content[head:tail], offset + head)
        self._keep(offset + tail, content[tail:])

    def finish(self, comm: MPI.Intracomm) -> None:
        """Write the parts of pages. Collective. Rank 0 takes the scraps of one rank at a time, and goes on taking them
        if it fails.
        """
        private = comm.Dup()  # the caller may have messages of its own on the way
        try:
            own = [scrap for scraps in self._scraps.values() for scrap in scraps]
            if private.rank:
                private.ssend(own, 0)
            else:
                self._collect(private, own)
        finally:
            private.Free()

    def _collect(self, comm: MPI.Intracomm, own: list[tuple[int, bytes]]) -> None:
        failure = None
        for rank in range(comm.size):
            try:
                for offset, content in comm.recv(source=rank) if rank else own:
                    write_all(self._descriptor, content, offset)
            except OSError as error:
                failure = error
        if failure is not None:
            raise failure

    def _keep(self, offset: int, content: memoryview) -> None:
        if not content:
            return
        page = offset // PAGE
        self._scraps[page].append((offset, bytes(content)))
        self._filled[page] += len(content)
        if self._filled[page] == PAGE:
            del self._filled[page]
            write_all(self._descriptor, b"".join(part for _, part in sorted(self._scraps.pop(page))), page * PAGE)


def reserve(descriptor: int, offset: int, length: int) -> bool:
    """Claim disk space, if the file system can. `os.posix_fallocate` would write zeros where it can't."""
    fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)
    if fallocate is None:
        return False
    while length and fallocate(descriptor, 0, ctypes.c_int64(offset), ctypes.c_int64(length)):
        number = ctypes.get_errno()
        if number in (errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS):
            return False
        if number != errno.EINTR:
            raise OSError(number, os.strerror(number))
    return True
