"""Following domains from one record to the next, by the points that they share."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpc_coarsen.storage.formats.domains import BIRTH, DEATH, MERGE, SPLIT

POINTS_AT_ONCE = 2**20


class Earlier(NamedTuple):
    """The domains of the last record."""

    id: NDArray
    member: NDArray
    points: float  # in all of them


def shared_points(before: NDArray, now: NDArray) -> NDArray:
    """Rows of an earlier domain, a present one and a number of points that they share, from two arrays of labels.

    A label is a domain's number plus 1, and 0 outside them. A pair may have several rows.
    """
    found = [np.empty((0, 3), np.int64)]
    before = before.ravel()
    now = now.ravel()
    for start in range(0, len(now), POINTS_AT_ONCE):
        old = before[start : start + POINTS_AT_ONCE]
        new = now[start : start + POINTS_AT_ONCE]
        first = np.flatnonzero(np.concatenate([[True], (old[1:] != old[:-1]) | (new[1:] != new[:-1])]))
        runs = np.column_stack([old[first] - 1, new[first] - 1, np.diff(first, append=len(new))])
        found.append(_added_up(runs[(runs[:, 0] >= 0) & (runs[:, 1] >= 0)]))
    return np.concatenate(found)


def follow(earlier: Earlier, members: NDArray, points: float, shared: NDArray, ids_used: int) -> dict[str, Any]:
    """Each present domain's id, the events since the last record, and the share of the domains that was followed.

    Two domains are the same if each shares more with the other than with any third. A grain keeps its member.
    """
    old, new, count = _added_up(shared[earlier.member[shared[:, 0]] == members[shared[:, 1]]]).T
    successor = _best(old, new, count, len(earlier.id))
    predecessor = _best(new, old, count, len(members))
    is_same = (successor[old] == new) & (predecessor[new] == old)
    ids = np.full(len(members), -1)
    ids[new[is_same]] = earlier.id[old[is_same]]
    fresh = np.flatnonzero(ids < 0)
    ended = np.delete(np.arange(len(earlier.id)), old[is_same])
    ids[fresh] = ids_used + np.arange(len(fresh))

    into = np.append(ids, -1)[successor[ended]]
    out_of = np.append(earlier.id, -1)[predecessor[fresh]]
    kinds = np.concatenate([np.where(into < 0, DEATH, MERGE), np.where(out_of < 0, BIRTH, SPLIT)]).astype(np.uint8)
    # A domain that has moved by more than its size looks like a death and a birth.
    mistakable = min(np.sum(into < 0), np.sum(out_of < 0)) / max(min(len(ids), len(earlier.id)), 1)
    overlap = count.sum() / least if (least := min(points, earlier.points)) else 1.0
    return {
        "id": ids,
        "ids_used": ids_used + len(fresh),
        "followed": float(min(overlap, 1 - mistakable)),
        "events": len(kinds),
        "event_kind": kinds,
        "event_id": np.concatenate([earlier.id[ended], ids[fresh]]),
        "event_other": np.concatenate([into, out_of]),
    }


def _added_up(rows: NDArray) -> NDArray:
    """One row for each pair."""
    keys = rows[:, 0] << 32 | rows[:, 1]
    order = np.argsort(keys, kind="stable")  # which is quick for keys that are nearly in order
    first = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return np.column_stack([rows[order[first], :2], np.add.reduceat(rows[order, 2], first)]) if len(rows) else rows


def _best(own: NDArray, other: NDArray, count: NDArray, size: int) -> NDArray:
    """For each of `size` domains, the other with which it shares most, or −1. Of equals it is the first."""
    most = np.zeros(size, np.int64)
    best = np.full(size, np.iinfo(np.int64).max)
    np.maximum.at(most, own, count)
    is_most = count == most[own]
    np.minimum.at(best, own[is_most], other[is_most])
    return np.where(most > 0, best, -1)
