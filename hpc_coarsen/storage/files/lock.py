"""One writer to a run directory, with nothing to clear after a kill.

The kernel drops a `flock` when its holder dies. Some cluster file systems have none, or one that holds within a node
only, or one that outlives a dead node. So the holder also writes its host name and a count into the file, every few
seconds. A claim that this host can't vouch for stands as long as it keeps changing.
"""

from __future__ import annotations

import errno
import fcntl
import itertools
import os
import secrets
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from hpc_coarsen.errors import InputError, RunError

HEARTBEAT_SECONDS = 5.0
SILENCE_SECONDS = 30.0  # after which a claim from another host has lapsed
CLAIM_BYTES = 120
GRACE_SECONDS = 3.0  # the ranks of a killed launcher outlive it briefly


class Lock:
    """A held lock. A thread keeps its heartbeat going until it is released."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._name = f"{socket.gethostname()} {os.getpid()} {secrets.token_hex(4)} ".encode()
        self._has_claimed = self._lost = False
        self._confirmed = time.monotonic()
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._acquire()
        except BaseException:
            os.close(self._descriptor)
            raise
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def confirm(self) -> None:
        """Fail if another job has taken the lock. A job that was suspended for long may have been taken for dead."""
        if self._lost or (time.monotonic() - self._confirmed > HEARTBEAT_SECONDS and not self._is_ours()):
            raise RunError(f"another job took over {self._path.parent} while this one was silent")

    def release(self) -> None:
        """Stop the heartbeat, and let go of the lock."""
        self._released.set()
        self._heart.join()
        with suppress(OSError):
            if self._is_ours():
                os.ftruncate(self._descriptor, 0)
        os.close(self._descriptor)

    def _acquire(self) -> None:
        deadline = time.monotonic() + GRACE_SECONDS
        while (locked := _try_flock(self._descriptor, fcntl.LOCK_EX)) is False and time.monotonic() < deadline:
            time.sleep(0.05)
        try:
            claim = self._read()
        except PermissionError:  # on an SMB share only the holder may read
            raise self._in_use() from None
        if locked is False and _is_alive_here(claim):
            raise self._in_use()
        is_certain = locked and (not claim or _is_local(claim))
        deadline = time.monotonic() + SILENCE_SECONDS
        while claim and not is_certain and time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 10)
            if (latest := self._read()) and latest != claim:
                raise self._in_use()
            claim = latest
        self._claim(0)
        if not is_certain:  # of two jobs that claim at once, the later one wins
            time.sleep(HEARTBEAT_SECONDS / 10)
            if not self._is_ours():
                raise self._in_use()

    def _read(self) -> bytes:
        """The claim in the file. SMB denies a read by any descriptor but the one that holds the lock."""
        with suppress(PermissionError):
            os.close(os.open(self._path, os.O_RDONLY))  # which makes NFS drop what it has cached
        return os.pread(self._descriptor, 2 * CLAIM_BYTES, 0)

    def _is_ours(self) -> bool:
        with suppress(OSError):
            claim = self._read()
            self._lost |= self._has_claimed and not claim.startswith(self._name)
        self._confirmed = time.monotonic()
        return not self._lost

    def _in_use(self) -> InputError:
        words = []
        with suppress(OSError):
            words = self._read().decode(errors="replace").split()
        holder = f" (process {words[1]} on {words[0]})" if len(words) > 1 else ""
        return InputError(f"another job is writing to {self._path.parent}{holder}")

    def _claim(self, count: int) -> None:
        with suppress(OSError):  # a full disk is reported by the files that matter
            os.pwrite(self._descriptor, (self._name + b"%d" % count).ljust(CLAIM_BYTES), 0)
            self._has_claimed = True
            os.fsync(self._descriptor)

    def _beat(self) -> None:
        for count in itertools.count(1):
            if self._released.wait(HEARTBEAT_SECONDS) or not self._is_ours():
                return
            self._claim(count)


def is_held(path: Path) -> bool:
    """Whether a live job holds the lock, without waiting."""
    locked = None
    try:
        with path.open("rb") as file:
            locked = _try_flock(file.fileno(), fcntl.LOCK_SH)
            claim = file.read()
            age = time.time() - os.fstat(file.fileno()).st_mtime
    except OSError:
        return locked is False  # on an SMB share only the holder may read
    if locked is False and _is_alive_here(claim):
        return True
    return bool(claim) and not (locked and _is_local(claim)) and age < 2 * SILENCE_SECONDS


def _try_flock(descriptor: int, kind: int) -> bool | None:
    """None where the file system has no locks."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _is_local(claim: bytes) -> bool:
    return claim.split()[:1] == [socket.gethostname().encode()]


def _is_alive_here(claim: bytes) -> bool:
    if not _is_local(claim):
        return False
    try:
        os.kill(int(claim.split()[1]), 0)
    except PermissionError:
        return True
    except (OSError, ValueError, IndexError, OverflowError):
        return False
    return True
