"""Keeping, dropping and checking what the repo holds."""

from typing import TYPE_CHECKING, Never, NotRequired, TypedDict

from shoal._operations.fetching import Fetching, Reading
from shoal._operations.operation import Operation
from shoal._operations.wishes import WISH_MAY_STAND, prepare_wish, sources_to_spare, wish_for_pinned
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
    from shoal._store.copy_pins import copied_root

    return {
        "cid": str(copied_root(pin.cid) or pin.cid),
        "name": pin.name,
        "size": pin.size,
        "created": pin.created,
        "expires": pin.expires,
    }


async def _own_pins(call: "Call[Never]") -> list["PinRecord"]:
    """Without the swarm's copies. In a repo that has left its swarm, those are the user's too."""
    from shoal._store.copy_pins import copied_root

    pins = await call.core.store.pins()
    return [pin for pin in pins if not (call.core.replication and copied_root(pin.cid))]


class AddPinResult(PinInfo, Traffic):
    """The new pin, and what was fetched for it."""


class AddPin(Reading[AddPinResult, Never], name="pin/add"):
    name: str = ""
    ttl: float | None = None
    copies: int | None = None
    wait: bool = False

    @property
    def what_goes_on(self) -> str | None:
        return WISH_MAY_STAND if self.wait else None

    async def run(self, call: "Call[Never]") -> AddPinResult:
        if self.wait and self.copies is None:
            raise InvalidInput("--wait waits for copies. Say how many with --copies.")
        await prepare_wish(call, self.copies)
        call.progress.label = self.name
        fetch = await self.fetch_options(call, self.target)
        pin = await call.core.pinner.pin(self.target, name=self.name, ttl=self.ttl, **fetch)
        manifest = pin.manifests[-1] if pin.manifests else None
        await wish_for_pinned(
            call,
            pin.cid,
            self.copies,
            pin.name,
            manifest,
            ttl=self.ttl,
            wait=self.wait,
            timeout=self.timeout,
        )
        return {**_describe(pin), **call.progress.traffic()}


class RemovePin(Operation[PinInfo, Never], name="pin/rm"):
    cid: str
    """Or a pin's name. Text that is a CID is never taken for a name."""

    async def run(self, call: "Call[Never]") -> PinInfo:
        from shoal._files.paths import parse_cid
        from shoal._store.copy_pins import copied_root, find_any_pin, find_copy_pin

        text, store = self.cid, call.core.store
        try:
            root = parse_cid(text)
        except InvalidInput as error:
            pins = [pin for pin in await store.pins() if text and pin.name == text]
            named = list(dict.fromkeys((copied_root(pin.cid) or pin.cid).v1() for pin in pins))
            named = [pin.cid for pin in pins if not copied_root(pin.cid)] or named
            if not named:
                raise InvalidInput(f"no pin is named {text[:100]!r}, and {error}") from None
            if len(named) > 1:
                raise InvalidInput(
                    f"{len(named)} pins are named {text!r}, so none was removed. "
                    f"Give one of their CIDs: {', '.join(map(str, named))}"
                ) from None
            [root] = named
        if call.core.replication is None:
            pin = await find_any_pin(store, root)
            return _describe(await store.unpin(pin.cid if pin else root))
        root = copied_root(root) or root
        copy = await find_copy_pin(store, root)
        if copy and not await store.find_pin(root):
            raise InvalidInput(
                f"{root} is not pinned by you: this machine holds a copy of it for the swarm. "
                f"`shoal copies set {root} 0` withdraws all its copies, and "
                "`shoal copies retire` moves all that are here to other machines."
            )
        removed = await store.unpin(root)
        if copy:
            call.warnings.append("its blocks stay, since this machine holds a copy for the swarm.")
        elif await call.core.replication.service.is_in_use():
            info = await call.core.replication.reports.info(removed.cid)
            if info["wanted"] and not (info["holders"] or info["offline"]):
                call.warnings.append(
                    "copies of it are wanted, and none is known to exist yet. Their source is now "
                    f"cache, and may be evicted. `shoal pin add {removed.cid}` keeps it."
                )
        return _describe(removed)


class PinsResult(TypedDict):
    pins: list[PinInfo]
    """Oldest first."""


class ListPins(Operation[PinsResult, Never], name="pin/ls"):
    newest: int | None = None
    """Give only so many."""

    async def run(self, call: "Call[Never]") -> PinsResult:
        pins = sorted(await _own_pins(call), key=lambda pin: pin.created)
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
        in_use += await sources_to_spare(call)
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
        if call.core.replication and not found.ok:
            await call.core.replication.service.notice_damage()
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
        from shoal._store.copy_pins import find_any_pin

        fetch, found = await self.fetch_options(call), await Fsck().run(call)
        call.progress.waiting_for = ""
        repaired: list[PinInfo] = []
        damaged: list[PinInfo] = []
        for info in found["damaged_pins"] + found["unchecked_pins"]:
            try:
                if pin := await find_any_pin(call.core.store, parse_cid(info["cid"])):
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
