"""Keeping, dropping and checking what the repo holds."""

from typing import TYPE_CHECKING, Never, NotRequired, TypedDict

from shoal._operations.fetching import Fetching, Reading
from shoal._operations.operation import Operation
from shoal._progress import Traffic
from shoal.errors import CorruptData, InvalidInput, NotFound, Stalled, Unreachable

if TYPE_CHECKING:
    from shoal._operations.call import Call
    from shoal._store.interface import PinRecord


class PinInfo(TypedDict):
    cid: str
    name: str
    size: int | None
    created: float
    expires: float | None
    reason: NotRequired[str]
    """In a report of fsck: why it could not be checked or repaired."""


def _describe(pin: "PinRecord") -> PinInfo:
    return {
        "cid": str(pin.cid),
        "name": pin.name,
        "size": pin.size,
        "created": pin.created,
        "expires": pin.expires,
    }


class AddPinResult(PinInfo, Traffic):
    """The new pin, and what was fetched for it."""


class AddPin(Reading[AddPinResult, Never], name="pin/add"):
    name: str = ""
    ttl: float | None = None

    async def run(self, call: "Call[Never]") -> AddPinResult:
        call.progress.label = self.name
        fetch = await self.fetch_options(call, self.target)
        pin = await call.core.pinner.pin(self.target, name=self.name, ttl=self.ttl, **fetch)
        return {**_describe(pin), **call.progress.traffic()}


class RemovePin(Operation[PinInfo, Never], name="pin/rm"):
    cid: str
    """Or a pin's name. Text that is a CID is never taken for a name."""

    async def run(self, call: "Call[Never]") -> PinInfo:
        from shoal._files.paths import parse_cid

        text, store = self.cid, call.core.store
        try:
            root = parse_cid(text)
        except InvalidInput as error:
            named = [pin.cid for pin in await store.pins() if text and pin.name == text]
            if not named:
                raise InvalidInput(f"no pin is named {text[:100]!r}, and {error}") from None
            if len(named) > 1:
                raise InvalidInput(
                    f"{len(named)} pins are named {text!r}, so none was removed. "
                    f"Give one of their CIDs: {', '.join(map(str, named))}"
                ) from None
            [root] = named
        return _describe(await store.unpin(root))


class PinsResult(TypedDict):
    pins: list[PinInfo]
    """Oldest first."""


class ListPins(Operation[PinsResult, Never], name="pin/ls"):
    newest: int | None = None
    """Give only so many."""

    async def run(self, call: "Call[Never]") -> PinsResult:
        pins = sorted(await call.core.store.pins(), key=lambda pin: pin.created)
        first = 0 if self.newest is None else max(0, len(pins) - self.newest)
        return {"pins": [_describe(pin) for pin in pins[first:]]}


class GcResult(TypedDict):
    blocks: int
    freed_bytes: int
    packs_removed: int
    packs_compacted: int
    copied_bytes: int
    dry_run: bool


class Gc(Operation[GcResult, Never], name="gc"):
    dry_run: bool = False

    async def run(self, call: "Call[Never]") -> GcResult:
        in_use = [root for session in call.core.sessions.active for root in session.roots]
        if not self.dry_run:
            await call.core.publisher.remove_unused_caches()
            await call.core.puller.remove_unused_records()
        done = await call.node.repo.store.gc(self.dry_run, in_use)
        return {
            "blocks": done.blocks,
            "freed_bytes": done.freed_bytes,
            "packs_removed": done.packs_removed,
            "packs_compacted": done.packs_compacted,
            "copied_bytes": done.copied_bytes,
            "dry_run": self.dry_run,
        }


class FsckResult(TypedDict):
    ok: bool
    blocks: int
    checked_bytes: int
    bad_blocks: list[str]
    damaged_pins: list[PinInfo]
    repairs: list[str]
    unreadable_blocks: int
    read_errors: list[str]
    unchecked_pins: list[PinInfo]
    repaired_pins: NotRequired[list[PinInfo]]


class Fsck(Operation[FsckResult, Never], name="fsck"):
    async def run(self, call: "Call[Never]") -> FsckResult:
        call.progress.waiting_for = "every block to be read and checked"
        found = await call.node.repo.store.fsck()
        return {
            "ok": found.ok,
            "blocks": found.blocks,
            "checked_bytes": found.checked_bytes,
            "bad_blocks": [str(cid) for cid in found.bad_blocks],
            "damaged_pins": [_describe(pin) for pin in found.damaged_pins],
            "repairs": list(found.repairs),
            "unreadable_blocks": found.unreadable_blocks,
            "read_errors": list(found.read_errors),
            "unchecked_pins": [{**_describe(p), "reason": why} for p, why in found.unchecked_pins],
        }


class Repair(Fetching[FsckResult, Never], name="fsck/repair"):
    """As fsck, and then `damaged_pins` has only those that could not be fetched again."""

    async def run(self, call: "Call[Never]") -> FsckResult:
        from shoal._files.paths import parse_cid

        fetch, found = await self.fetch_options(call), await Fsck().run(call)
        call.progress.waiting_for = ""
        repaired: list[PinInfo] = []
        damaged: list[PinInfo] = []
        for info in found["damaged_pins"] + found["unchecked_pins"]:
            try:
                if pin := await call.core.store.find_pin(parse_cid(info["cid"])):
                    call.progress.label = pin.name or str(pin.cid)
                    await call.core.pinner.restore(pin, **fetch)
                    repaired.append(_describe(pin))
            except (NotFound, Stalled, Unreachable, CorruptData, InvalidInput) as error:
                if info in found["damaged_pins"]:
                    damaged.append({**info, "reason": str(error)})
        if repaired and (found["unchecked_pins"] or found["unreadable_blocks"]):
            again = await Fsck().run(call)  # Fetched copies may have replaced the unreadable ones.
            for key in ("unreadable_blocks", "read_errors", "unchecked_pins"):
                found[key] = again[key]
        ok = not (damaged or found["unchecked_pins"] or found["unreadable_blocks"])
        return {**found, "ok": ok, "damaged_pins": damaged, "repaired_pins": repaired}
