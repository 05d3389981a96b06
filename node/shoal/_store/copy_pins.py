"""Finding the pins that keep the swarm's copies. wrapper_pins.py describes their form."""

from shoal._store.interface import PinRecord, Store
from shoal._store.wrapper_pins import copy_pin_of, target_of
from shoal_protocol.formats import Cid
from shoal_protocol.replication.wishes import MAX_ROOT_BYTES

__all__ = ["copied_root", "copy_pin_of", "find_any_pin", "find_copy_pin"]


def copied_root(pinned: Cid) -> Cid | None:
    """The root of the copy that a pin on this CID keeps. None for any other pin."""
    target = target_of(pinned)
    return target.content if target.kind == "copy" else None


async def find_copy_pin(store: Store, root: Cid) -> PinRecord | None:
    is_possible = len(bytes(root.v1())) <= MAX_ROOT_BYTES
    return await store.find_pin(copy_pin_of(root)) if is_possible else None


async def find_any_pin(store: Store, root: Cid) -> PinRecord | None:
    """The user's pin or, if there is none, that of the swarm's copy."""
    return await store.find_pin(root) or await find_copy_pin(store, root)
