"""Keeping, dropping and checking what the repo holds."""

from typing import TYPE_CHECKING, Never, NotRequired, TypedDict

from shoal._operations.fetching import Fetching, Reading
from shoal._operations.operation import Operation
from shoal._operations.wishes import WISH_MAY_STAND, prepare_wish, sources_to_spare, wish_for_pinned
from shoal._progress import Traffic
from shoal._units import format_count
from shoal.errors import CorruptData, InvalidInput, NotFound, Stalled, Unreachable

if TYPE_CHECKING:
    from shoal._operations.call import Call
    from shoal._store.interface import PinRecord, Store
    from shoal_protocol.formats import Cid


class PinInfo(TypedDict):
    cid: str
    name: str
    size: int | None
    created: float
    expires: float | None
    kind: NotRequired[str]
    """recursive, direct, request or copy. Absent if the daemon is of an earlier release."""
    wrapper: NotRequired[str]
    """Unless it is recursive: the CID that the pin is really on, which names this pin alone."""
    reason: NotRequired[str]
    """In a report of fsck: why it could not be checked or repaired."""


def _describe(pin: "PinRecord") -> PinInfo:
    from shoal._store.wrapper_pins import target_of

    target = target_of(pin.cid)
    info: PinInfo = {
        "cid": str(target.content),
        "name": pin.name,
        "size": pin.size,
        "created": pin.created,
        "expires": pin.expires,
        "kind": target.kind,
    }
    if target.kind != "recursive":
        info["wrapper"] = str(pin.cid)
    return info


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
    """Content may have pins of several kinds. This removes those of one kind: the first of
    `_REMOVAL_ORDER` that it has. A request's pin goes only if its wrapper is named."""

    cid: str
    """Or a pin's name, or its wrapper. Text that is a CID is never taken for a name."""

    async def run(self, call: "Call[Never]") -> PinInfo:
        from shoal._store.pin_rules import not_pinned
        from shoal._store.wrapper_pins import content_of

        store = call.core.store
        root, matching = await self._find(store)
        if not matching:
            raise not_pinned(root)
        kind = min(map(_kind_of, matching), key=_REMOVAL_ORDER.index)
        root = content_of(matching[0].cid)
        if kind == "copy" and call.core.replication:
            raise InvalidInput(
                f"{root} is not pinned by you: this machine holds a copy of it for the swarm. "
                f"`shoal copies set {root} 0` withdraws all its copies, and "
                "`shoal copies retire` moves all that are here to other machines."
            )
        matching = [pin for pin in matching if _kind_of(pin) == kind]
        if kind == "request" and str(matching[0].cid) != self.cid.strip():
            # Or a repeated `pin rm` would take content from the service's clients.
            requests = format_count(len(matching), "request")
            raise InvalidInput(
                f"{root} is not pinned by you: it is kept for {requests} to the pinning service. "
                f"To drop one all the same, name its wrapper: `shoal pin rm {matching[0].cid}`."
            )
        removed = [await store.unpin(pin.cid, exact=True) for pin in matching]
        if kind == "request":
            call.warnings.append("if its request was pinned, the pinning service now says failed.")
        if removed[0].automatic:
            call.warnings.append(unpinned_version_warning(removed[0]))
        await _warn_of_the_rest(call, root)
        return _describe(removed[0])

    async def _find(self, store: "Store") -> tuple["Cid", list["PinRecord"]]:
        """The CID that is meant, and the pins that match."""
        from shoal._files.paths import parse_cid

        try:
            root = parse_cid(self.cid)
        except InvalidInput as error:
            named = await _pins_named(store, self.cid)
            if not named:
                raise InvalidInput(f"no pin is named {self.cid[:100]!r}, and {error}") from None
            return named[0].cid, named
        pin = await store.find_pin(root)
        return root, [pin] if pin else await _wrapper_pins_on(store, root)


_REMOVAL_ORDER = ("recursive", "direct", "request", "copy")
_WHY_IT_STAYS = {
    "recursive": "its blocks stay, since you have also pinned it.",
    "direct": "its root block stays, since it also has a direct pin.",
    "request": "its blocks stay, since a request to the pinning service keeps them.",
    "copy": "its blocks stay, since this machine holds a copy for the swarm.",
}


def unpinned_version_warning(pin: "PinRecord") -> str:
    return (
        f"{pin.cid} is a version of {pin.name!r}. It is still listed, but this node may now drop "
        f"its content. `shoal pin add {pin.cid}` keeps it."
    )


def _kind_of(pin: "PinRecord") -> str:
    from shoal._store.wrapper_pins import target_of

    return target_of(pin.cid).kind


async def _wrapper_pins_on(store: "Store", root: "Cid") -> list["PinRecord"]:
    from shoal._store.wrapper_pins import content_of

    pins = await store.wrapper_pins(containing=root.multihash)
    return [pin for pin in pins if content_of(pin.cid).v1() == root.v1()]


async def _pins_named(store: "Store", name: str) -> list["PinRecord"]:
    """They are all on the same content. The swarm's copies count only if nothing else matches."""
    from shoal._store.wrapper_pins import content_of

    pins = [pin for pin in await store.pins() if name and pin.name == name]
    pins = [pin for pin in pins if _kind_of(pin) != "copy"] or pins
    roots = {content_of(pin.cid).v1(): str(content_of(pin.cid)) for pin in pins}
    if len(roots) > 1:
        raise InvalidInput(
            f"{len(pins)} pins are named {name!r}, so none was removed. "
            f"Give one of their CIDs: {', '.join(roots.values())}"
        )
    return pins


async def _warn_of_the_rest(call: "Call[Never]", root: "Cid") -> None:
    """Say what still keeps content whose pin has been removed, or what still needs it."""
    store, replication = call.core.store, call.core.replication
    kinds = {_kind_of(pin) for pin in await _wrapper_pins_on(store, root)}
    if await store.find_pin(root):
        kinds.add("recursive")
    if keeping_all := [kind for kind in _REMOVAL_ORDER if kind in kinds and kind != "direct"]:
        call.warnings.append(_WHY_IT_STAYS[keeping_all[0]])
        return
    if kinds:
        call.warnings.append(_WHY_IT_STAYS["direct"])
    if replication and await replication.service.is_in_use():
        info = await replication.reports.info(root)
        if info["wanted"] and not (info["holders"] or info["offline"]):
            call.warnings.append(
                "copies of it are wanted, and none is known to exist yet. Their source is now "
                f"cache, and may be evicted. `shoal pin add {root}` keeps it."
            )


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

        fetch, found = await self.fetch_options(call), await Fsck().run(call)
        call.progress.waiting_for = ""
        repaired: list[PinInfo] = []
        damaged: list[PinInfo] = []
        for info in found["damaged_pins"] + found["unchecked_pins"]:
            try:
                pinned = parse_cid(info.get("wrapper", info["cid"]))
                if pin := await call.core.store.find_pin(pinned):
                    call.progress.label = pin.name or info["cid"]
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
