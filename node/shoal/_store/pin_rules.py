"""The rules of pinning that every store shares."""

from shoal._dag import links as dag
from shoal._store.interface import PinDetails, PinRecord
from shoal.errors import NotFound
from shoal_protocol.formats import Cid


def requested(root: Cid, details: PinDetails, now: float) -> PinRecord:
    expires = None if (ttl := details.get("ttl")) is None else now + ttl
    manifests = tuple(dict.fromkeys(details.get("manifests", ())))
    name, size, automatic = details.get("name", ""), details.get("size"), details.get("automatic")
    return PinRecord(root, name, size, now, expires, manifests, bool(automatic))


def merged(old: PinRecord | None, new: PinRecord) -> PinRecord:
    """Pinning again keeps the later expiry and every manifest, and takes a new name if given.

    An automatic pin takes nothing from the user's own, which stays the user's.
    """
    if old is None:
        return new
    return PinRecord(
        old.cid,
        old.name if new.automatic and not old.automatic else new.name or old.name,
        old.size if new.size is None else new.size,
        old.created,
        None if old.expires is None or new.expires is None else max(old.expires, new.expires),
        tuple(dict.fromkeys(old.manifests + new.manifests)),
        old.automatic and new.automatic,
    )


def not_pinned(root: Cid) -> NotFound:
    return NotFound(f"{root} is not pinned. `shoal pin ls` lists what is.")


def direct_refs(pin: PinRecord) -> list[Cid]:
    """The CIDs that a pin refers to directly: its root and its manifests."""
    return dag.blocks_to_store([pin.cid]) + dag.as_leaves(pin.manifests)


def incomplete(root: Cid, missing: Cid) -> NotFound:
    return NotFound(
        f"cannot pin {root}: block {missing} is not stored here. "
        "Add the content again, or fetch it with `shoal pin add`."
    )
