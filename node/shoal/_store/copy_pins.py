"""The pins that keep the swarm's copies.

Such a pin is not on the content's root, but on a small block that links to it, and that lies inside
its own identity CID. So it is separate from any pin that the user has on the same content: neither
one's removal or expiry touches the other. To an earlier release it is an ordinary pin.
"""

from shoal._store.interface import PinRecord, Store
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid, dagcbor, multihash
from shoal_protocol.formats.cid import DAG_CBOR
from shoal_protocol.replication.wishes import MAX_ROOT_BYTES

_KEY = "shoal/copy"


def copy_pin_of(root: Cid) -> Cid:
    return Cid(1, DAG_CBOR, multihash.of(dagcbor.encode({_KEY: root.v1()}), multihash.IDENTITY))


def copied_root(pinned: Cid) -> Cid | None:
    """The root of the copy that a pin on this CID keeps. None for any other pin."""
    if pinned.codec != DAG_CBOR or (block := pinned.inline) is None:
        return None
    try:
        value = dagcbor.decode(block)
    except FormatError:
        return None
    root = value.get(_KEY) if isinstance(value, dict) and len(value) == 1 else None
    return root if isinstance(root, Cid) else None


async def find_copy_pin(store: Store, root: Cid) -> PinRecord | None:
    is_possible = len(bytes(root.v1())) <= MAX_ROOT_BYTES
    return await store.find_pin(copy_pin_of(root)) if is_possible else None


async def find_any_pin(store: Store, root: Cid) -> PinRecord | None:
    """The user's pin or, if there is none, that of the swarm's copy."""
    return await store.find_pin(root) or await find_copy_pin(store, root)
