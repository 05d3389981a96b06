"""Why a root has fewer copies online than are wanted."""

from enum import StrEnum

from shoal_protocol.replication.machines import OWN_BIT
from shoal_protocol.replication.roots import Root
from shoal_protocol.replication.view import SwarmView


class Shortage(StrEnum):
    COPYING = "copying"
    HOLDER_OFFLINE = "holder_offline"
    """Its copies exist, and a holder has not been away for long enough to be replaced."""
    TOO_FEW_HOLDERS = "too_few_holders"
    NO_SPACE = "no_space"
    NO_SOURCE = "no_source"
    FAILING = "failing"
    SUPERSEDED = "superseded"
    """A newer version is being copied in its place."""


def is_short(view: SwarmView, root: Root) -> bool:
    return ((root.held | root.spare) & view.machines.present).bit_count() < root.wanted


def shortage_of(view: SwarmView, root: Root, *, wanted: int | None = None) -> Shortage:
    """For a root that is short. `wanted` is for a user who waits for so many copies online."""
    machines = view.machines
    online = machines.present & machines.offering
    is_awaited, wanted = wanted is not None, wanted or root.wanted
    if online.bit_count() < wanted:
        return Shortage.TOO_FEW_HOLDERS
    if not is_awaited and view.keepers(root)[1] <= 0:
        return Shortage.HOLDER_OFFLINE
    if root.series and not (root.whole or root.claimed) and view.is_superseded(root):
        return Shortage.SUPERSEDED
    taken = (root.held | root.claimed) & online
    able = taken | sum(it.bit for it in view.placement.with_room(root, online & ~taken))
    if able.bit_count() < wanted:
        return Shortage.NO_SPACE
    if not view.sources(root):
        return Shortage.NO_SOURCE
    has_failed = (able & ~root.failed).bit_count() < wanted
    return Shortage.FAILING if has_failed else Shortage.COPYING


def is_unavailable(view: SwarmView, root: Root) -> bool:
    """Whether no copy is online, and the first is not on its way either."""
    present = view.machines.present
    if root.whole & present or (root.claimed & present and view.sources(root)):
        return False
    return not (root.series and view.is_superseded(root))


def has_no_copy_elsewhere(view: SwarmView, root: Root) -> bool:
    """Whether the root is short, and no other machine has a copy from which to make more."""
    if root.whole & ~OWN_BIT & ~view.machines.lost or not is_short(view, root):
        return False
    return not (root.series and view.is_superseded(root))
