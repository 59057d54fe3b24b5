"""How an exchange's bytes are cut into messages. This is arithmetic alone, and the same on every rank."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

MESSAGE_BYTES = 2**13  # take about as long to send as a message takes to start
MOST_GROUPS = 128
# A long message waits for the receiver's go-ahead. Behind a long queue of data, that would leave the link idle one way.
GROUPS_AT_ONCE = 2
COMBINE_BELOW = 2**20  # bytes from one rank to another, which would make few groups
LARGEST_MESSAGE = 2**28  # on average; uneven shares and groups then stay below 2³¹ bytes, which some MPIs can't count


class Delivery(NamedTuple):
    """How an exchange's messages are cut and combined."""

    groups: int  # in a sweep; each is sent while the next is worked on
    combined: bool  # whether one message carries a rank's rows of all the tiles on another node


class Group(NamedTuple):
    """A rectangle of the lines of a sweep, which goes through the minor index for each major one."""

    major: range
    minor: range


def choose_delivery(pair_bytes: float, ranks_per_node: int, has_network: bool = True) -> Delivery:
    """The delivery for ranks that send each other this many bytes. More groups leave less to send when the sweep ends,
    and more messages to start. The root balances the two.

    Within a node a message is a copy by the same cores, so there is nothing to hide.
    """
    combined = ranks_per_node > 1 and pair_bytes < COMBINE_BELOW
    size = pair_bytes * (ranks_per_node if combined else 1)
    groups = min(round(math.sqrt(size / MESSAGE_BYTES)), MOST_GROUPS) if has_network else 1
    return Delivery(max(groups, 1, math.ceil(size / LARGEST_MESSAGE)), combined)


def cut(majors: int, minors: int, groups: int) -> list[Group]:
    """Cut the lines of a sweep into groups, in the order of the sweep. How many there are does not depend on `minors`,
    so some may be empty.
    """
    layers = min(majors, groups)
    parts = -(-groups // layers)
    major_edges = [majors * i // layers for i in range(layers + 1)]
    minor_edges = [minors * i // parts for i in range(parts + 1)]
    return [Group(range(*major), range(*minor)) for major in pairwise(major_edges) for minor in pairwise(minor_edges)]
