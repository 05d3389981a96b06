"""Keeping, dropping and checking what the repo holds."""

from collections.abc import Sequence
from dataclasses import asdict

from shoal._files import pinning as pinning
from shoal._files.paths import parse_cid
from shoal._http.control.wire import Document
from shoal._operations.call import TIMEOUT_SECONDS, Call, addresses
from shoal._operations.table import operation
from shoal._store.interface import PinRecord
from shoal.errors import CorruptData, InvalidInput, NotFound, Stalled, Unreachable


@operation("pin/add", network=True)
async def pin_add(
    call: Call,
    *,
    target: str,
    name: str = "",
    ttl: float | None = None,
    peers: Sequence[str] = (),
    timeout: float = TIMEOUT_SECONDS,
) -> Document:
    pin = await pinning.pin(
        call.core,
        target,
        name=name,
        ttl=ttl,
        timeout=timeout,
        peers=await call.sources(target, peers, timeout),
        progress=call.progress,
    )
    return {**_pin_document(pin), **call.traffic()}


@operation("pin/rm")
async def pin_rm(call: Call, *, cid: str) -> Document:
    """`cid` may also be a pin's name. Text that is a CID is never taken for a name."""
    try:
        root = parse_cid(cid)
    except InvalidInput as error:
        named = [pin.cid for pin in await call.core.store.pins() if cid and pin.name == cid]
        if not named:
            raise InvalidInput(f"no pin is named {cid[:100]!r}, and {error}") from None
        if len(named) > 1:
            raise InvalidInput(
                f"{len(named)} pins are named {cid!r}, so none was removed. "
                f"Give one of their CIDs: {', '.join(map(str, named))}"
            ) from None
        [root] = named
    return _pin_document(await call.core.store.unpin(root))


@operation("pin/ls")
async def pin_ls(call: Call, *, newest: int | None = None) -> Document:
    """Oldest first. With `newest`, only that many."""
    pins = sorted(await call.core.store.pins(), key=lambda pin: pin.created)
    first = 0 if newest is None else max(0, len(pins) - newest)
    return {"pins": [_pin_document(pin) for pin in pins[first:]]}


@operation("gc")
async def gc(call: Call, *, dry_run: bool = False) -> Document:
    in_use = [root for session in call.core.sessions for root in session.anchors]
    return {**asdict(await call.station.repo.store.gc(dry_run, in_use)), "dry_run": dry_run}


@operation("fsck")
async def fsck(call: Call) -> Document:
    call.progress.waiting_for = "every block to be read and checked"
    found = await call.station.repo.store.fsck()
    return {
        "ok": found.ok,
        "blocks": found.blocks,
        "checked_bytes": found.checked_bytes,
        "bad_blocks": [str(cid) for cid in found.bad_blocks],
        "damaged_pins": [_pin_document(pin) for pin in found.damaged_pins],
        "repairs": list(found.repairs),
        "unreadable_blocks": found.unreadable_blocks,
        "read_errors": list(found.read_errors),
        "unchecked_pins": [
            {**_pin_document(pin), "reason": reason} for pin, reason in found.unchecked_pins
        ],
    }


@operation("fsck/repair", network=True)
async def repair(
    call: Call, *, peers: Sequence[str] = (), timeout: float = TIMEOUT_SECONDS
) -> Document:
    """As fsck, and then `damaged_pins` has only those that could not be fetched again."""
    sources = addresses(peers)
    found = await fsck(call)
    call.progress.waiting_for = ""
    repaired, damaged = [], []
    for document in found["damaged_pins"] + found["unchecked_pins"]:
        try:
            if pin := await call.core.store.find_pin(parse_cid(document["cid"])):
                await pinning.restore(
                    call.core, pin, timeout=timeout, peers=sources, progress=call.progress
                )
                repaired.append(_pin_document(pin))
        except (NotFound, Stalled, Unreachable, CorruptData, InvalidInput) as error:
            if document in found["damaged_pins"]:
                damaged.append({**document, "reason": str(error)})
    if repaired and (found["unchecked_pins"] or found["unreadable_blocks"]):
        again = await fsck(call)  # Fetched copies may have replaced the unreadable ones.
        found |= {key: again[key] for key in ("unreadable_blocks", "read_errors", "unchecked_pins")}
    ok = not (damaged or found["unchecked_pins"] or found["unreadable_blocks"])
    return {**found, "ok": ok, "damaged_pins": damaged, "repaired_pins": repaired}


def _pin_document(pin: PinRecord) -> Document:
    return {
        "cid": str(pin.cid),
        "name": pin.name,
        "size": pin.size,
        "created": pin.created,
        "expires": pin.expires,
    }
