"""Pins as Kubo's RPC API sees them: recursive, direct or indirect, and on exactly the CID named.

No manifest is followed. The pins of the swarm's copies and of the pinning service belong to
those, so they are neither listed nor removed here. Nor is a pin that expires: a client that found
it would not pin the content, and would later lose it. A recursive pin hides a direct one.

Some errors are in Kubo's very words, because IPFS Cluster and other programs match on them.
"""

import logging
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING, Any, NamedTuple, Never

from shoal._defaults import TIMEOUT_SECONDS
from shoal._operations.operation import Operation
from shoal._operations.storage import unpinned_version_warning
from shoal._operations.types import Out, R
from shoal.errors import CorruptData, InvalidInput, NotFound

if TYPE_CHECKING:
    from shoal._exchange.session_state import FetchOptions
    from shoal._files.paths import Target
    from shoal._operations.call import Call
    from shoal._store.interface import PinRecord, Store
    from shoal_protocol import Buffer
    from shoal_protocol.formats import Cid

log = logging.getLogger("shoal.pins")

MAX_PIN_NAME_BYTES = 255
PIN_TYPES = ("direct", "indirect", "recursive", "all")


class ExactFetching(Operation[R, Out], network=True, kw_only=True):
    timeout: float = TIMEOUT_SECONDS
    local: bool = False
    """Do not use the network."""

    def options(self, call: "Call[Any]") -> "FetchOptions":
        return {"timeout": self.timeout, "local": self.local, "progress": call.progress}

    async def cid_of(self, call: "Call[Any]", path: str) -> "Cid":
        return await _cid_of(call, path, self.options(call))


class PinPaths(ExactFetching["list[Cid]", Never]):
    paths: Sequence[str]
    recursive: bool = True
    name: str = ""

    async def run(self, call: "Call[Never]") -> "list[Cid]":
        check_pin_name(self.name)
        call.progress.label, pinned = self.name, []
        pin = pin_recursively if self.recursive else _pin_directly
        for path in self.paths:
            pinned.append(await pin(call, path, self.name, self.options(call)))
        return pinned


class UnpinPaths(ExactFetching["list[Cid]", Never]):
    paths: Sequence[str]
    recursive: bool = True

    async def run(self, call: "Call[Never]") -> "list[Cid]":
        store, unpinned = call.core.store, []
        for path in self.paths:
            cid = await self.cid_of(call, path)
            whole = await _recursive_pin(store, cid)
            if whole and not self.recursive:
                raise InvalidInput(f"{cid} is pinned recursively")
            removed = [await _remove(store, pin) for pin in (await _direct_pin(store, cid), whole)]
            if not any(removed):
                raise NotFound("not pinned or pinned indirectly")
            unpinned.append(cid)
        return unpinned


class UpdatePin(ExactFetching["tuple[Cid, Cid]", Never]):
    """The new pin takes the old one's name, and is durable before the old one goes."""

    old: str
    new: str
    unpin: bool = True

    async def run(self, call: "Call[Never]") -> "tuple[Cid, Cid]":
        store = call.core.store
        old, new = await self.cid_of(call, self.old), await self.cid_of(call, self.new)
        if (pin := await _recursive_pin(store, old)) is None:
            raise NotFound("'from' cid was not recursively pinned already")
        if old.v1() != new.v1():
            if await _recursive_pin(store, new):
                raise InvalidInput("'to' cid was already recursively pinned")
            await pin_recursively(call, new, pin.name, self.options(call))
            if self.unpin:
                await _remove(store, pin)
        return old, new


class TypedPin(NamedTuple):
    cid: "Cid"
    type: str
    name: str = ""
    through: "Cid | None" = None
    """For an indirect pin that was asked about: a recursive pin above it."""


class ListTypedPins(ExactFetching[None, list[TypedPin]]):
    """Streams pins in batches: those of `paths`, which must all be pinned, or else all."""

    paths: Sequence[str] = ()
    type: str = "all"
    name: str = ""
    """Without paths, give only the pins whose names contain this."""

    async def run(self, call: "Call[list[TypedPin]]") -> None:
        if self.type not in PIN_TYPES:
            types = ", ".join(PIN_TYPES)
            raise InvalidInput(f"invalid type '{self.type[:40]}', must be one of {{{types}}}")
        check_pin_name(self.name)
        for path in self.paths:
            if (found := await self._find(call, await self.cid_of(call, path))) is None:
                raise NotFound(f"path '{path}' is not pinned")
            await call.emit([found])
        if not self.paths:
            await self._list_all(call)

    def _wants(self, kind: str) -> bool:
        return self.type in (kind, "all")

    async def _find(self, call: "Call[Any]", cid: "Cid") -> TypedPin | None:
        store = call.core.store
        whole = await _recursive_pin(store, cid)
        if whole:
            return TypedPin(cid, "recursive", whole.name) if self._wants("recursive") else None
        if self._wants("direct") and (pin := await _direct_pin(store, cid)):
            return TypedPin(cid, "direct", pin.name)
        if self._wants("indirect") and await store.sizes([cid]) != [None]:
            roots = [
                p.cid async for page in _own_pins(store) for p in page if p.type == "recursive"
            ]
            async with aclosing(_blocks_under(call, roots)) as batches:
                async for root, links in batches:
                    if any(link.v1() == cid.v1() for link in links):
                        return TypedPin(cid, "indirect", through=root)
        return None

    async def _list_all(self, call: "Call[list[TypedPin]]") -> None:
        types: dict[Cid, str] = {}
        with_indirect = self._wants("indirect") and not self.name  # Those have no name.
        async for page in _own_pins(call.core.store):
            await call.emit(
                [pin for pin in page if self._wants(pin.type) and self.name in pin.name]
            )
            if with_indirect:
                types |= {pin.cid: pin.type for pin in page}
        roots = [cid for cid, kind in types.items() if kind == "recursive"]
        async with aclosing(_blocks_under(call, roots)) as batches:
            async for _, links in batches:
                await call.emit([TypedPin(link, "indirect") for link in links if link not in types])


def check_pin_name(name: str) -> None:
    if (size := len(name.encode(errors="replace"))) > MAX_PIN_NAME_BYTES:
        raise InvalidInput(f"pin name is {size} bytes (max {MAX_PIN_NAME_BYTES} bytes)")


async def _cid_of(call: "Call[Any]", target: "Target", fetch: "FetchOptions") -> "Cid":
    from shoal._files.resolver import resolve_link

    root, segments, _ = await call.core.resolver.locate(target, fetch)
    async with call.core.sessions.open(**fetch) as session:
        return (await resolve_link(session, root, segments))[0]


async def pin_recursively(
    call: "Call[Any]", target: "Target", name: str, fetch: "FetchOptions"
) -> "Cid":
    """This takes the place of a direct pin on the same CID."""
    from shoal._files.paths import ContentPath
    from shoal._store.wrapper_pins import RESERVED, is_wrapper

    core = call.core
    path = ContentPath(*(await core.resolver.locate(target, fetch))[:2])
    if is_wrapper(cid := await _cid_of(call, path, fetch)):
        raise InvalidInput(f"cannot pin {cid}: {RESERVED}.")
    await core.pinner.pin(path, name=name, exact=True, **fetch)
    await _remove(core.store, await _direct_pin(core.store, cid))
    return cid


async def _pin_directly(
    call: "Call[Any]", target: "Target", name: str, fetch: "FetchOptions"
) -> "Cid":
    from shoal._files.pinning import leased
    from shoal._files.resolver import resolve_link
    from shoal._store.wrapper_pins import direct_pin_of

    core = call.core
    root, segments, _ = await core.resolver.locate(target, fetch)
    async with (
        leased(core.store, copying=True) as lease,
        core.sessions.open(lease=lease, **fetch) as session,
    ):
        cid, _ = await resolve_link(session, root, segments)
        if await _recursive_pin(core.store, cid):
            raise InvalidInput(f"pin: {cid} already pinned recursively")
        block = await session.get(cid)
        await lease.pin(direct_pin_of(cid), name=name, size=len(block))
    core.routing.announce(cid)
    return cid


async def _recursive_pin(store: "Store", cid: "Cid") -> "PinRecord | None":
    """Not one that expires, is on a wrapper, or merely keeps this CID as a manifest."""
    from shoal._store.wrapper_pins import is_wrapper

    pin = None if is_wrapper(cid) else await store.find_pin(cid)
    return pin if pin and pin.cid.v1() == cid.v1() and pin.expires is None else None


async def _direct_pin(store: "Store", cid: "Cid") -> "PinRecord | None":
    from shoal._store.wrapper_pins import direct_pin_of

    with suppress(InvalidInput):  # It is too long to have one.
        return await store.find_pin(direct_pin_of(cid))
    return None


async def _remove(store: "Store", pin: "PinRecord | None") -> bool:
    """False if there is no pin, or another request has just removed it."""
    if pin is None:
        return False
    try:
        await store.unpin(pin.cid, exact=True)
    except NotFound:
        return False
    if pin.automatic:  # The API has no way to warn its caller.
        log.warning("unpinned through the RPC API: %s", unpinned_version_warning(pin))
    return True


async def _own_pins(store: "Store") -> AsyncGenerator[list[TypedPin], None]:
    from shoal._store.wrapper_pins import target_of

    async for page in store.pin_pages():
        listed = []
        for pin in page:
            kind, cid, _ = target_of(pin.cid)
            is_hidden = kind == "direct" and await _recursive_pin(store, cid)
            if kind in PIN_TYPES and pin.expires is None and not is_hidden:
                listed.append(TypedPin(cid, kind, pin.name))
        yield listed


async def _blocks_under(
    call: "Call[Any]", roots: "list[Cid]"
) -> "AsyncGenerator[tuple[Cid, list[Cid]], None]":
    """Batches of the links under pinned roots, each link once, with the root that led to it."""
    from shoal._dag.walk import walk
    from shoal_protocol.formats.links import links_of

    seen: set[Cid] = set()

    def new_links(cid: "Cid", block: "Buffer") -> "list[Cid]":
        links = [link for link in dict.fromkeys(links_of(cid, block)) if link not in seen]
        seen.update(links)
        return links

    store = call.core.store
    for root in roots:
        async with aclosing(walk(store, [root], call.core.env, new_links)) as batches:
            async for links in batches:
                if links:
                    yield root, links
                elif links is None and await store.find_pin(root):
                    raise CorruptData(
                        f"the pin on {root} lacks a block. Run `shoal fsck --repair`."
                    )
