"""Adding, fetching and inspecting files and folders."""

import asyncio
import os
from collections.abc import Sequence
from contextlib import aclosing
from pathlib import Path

from shoal._control.wire import Document
from shoal._files import add as adding
from shoal._files import get as getting
from shoal._files import listing, read
from shoal._files.options import ImportOptions
from shoal._operations.call import TIMEOUT_SECONDS, Call
from shoal._operations.table import operation
from shoal.errors import InvalidInput, Stalled
from shoal_protocol.formats.cid import Cid
from shoal_protocol.names.catalogue import check_name


@operation("add")
async def add(
    call: Call,
    *,
    path: str | None = None,
    name: str | None = None,
    profile: str | None = None,
    hash: str | None = None,
    chunker: str | None = None,
    max_links: int | None = None,
    hidden: bool = False,
    preserve: bool = False,
    in_place: bool = False,
    only_hash: bool = False,
    ttl: float | None = None,
    publish: bool = False,
    wait: bool = False,
    timeout: float = TIMEOUT_SECONDS,
) -> Document:
    """Without a path, the call's input is added."""
    core = call.core
    options = ImportOptions.parse(
        core.settings,
        profile=profile,
        hash=hash,
        chunker=chunker,
        max_links=max_links,
        hidden=hidden,
        preserve=preserve,
        in_place=in_place,
        only_hash=only_hash,
    )
    if name is None and path is not None:
        name = os.path.basename(os.path.normpath(path))
    if only_hash and (publish or wait):
        raise InvalidInput("--only-hash stores nothing, so nothing can be published or announced.")
    if wait and not core.host.addrs:
        raise InvalidInput("only a node that listens can announce. Start `shoal daemon` first.")
    if publish:
        if not name:
            raise InvalidInput("a stream has no name to be published under. Give one with --name.")
        check_name(name)

    source = call.source if path is None else Path(path)
    added = await adding.add(core, source, options, name=name, ttl=ttl, progress=call.progress)
    if publish:
        await core.catalogue.publish(added.cid, added.name, added.size)
    if wait:
        await _announced(call, added.cid, timeout)
    return {"cid": str(added.cid), "size": added.size, "name": added.name}


async def _announced(call: Call, cid: Cid, timeout: float) -> None:
    call.progress.waiting_for = "peers to take the announcement"
    try:
        async with asyncio.timeout(timeout):
            await call.core.routing.announced(cid)
    except TimeoutError:
        advice = (
            "Nobody can dial this node: forward its port on your router."
            if call.core.autonat.status == "private"
            else "It will be announced once one appears; `shoal doctor` may say why none has."
        )
        raise Stalled(
            f"{cid} is stored, but no peer took its announcement within {timeout:g} s. {advice}"
        ) from None


@operation("get", network=True)
async def get(
    call: Call,
    *,
    target: str,
    into: str,
    output: str | None = None,
    peers: Sequence[str] = (),
    pin: bool = False,
    in_place: bool = False,
    overwrite: bool = False,
    timeout: float = TIMEOUT_SECONDS,
) -> Document:
    """Writes to `output`, or else under the content's own name in the folder `into`."""
    saved = await getting.get(
        call.core,
        target,
        None if output is None else Path(output),
        into=Path(into),
        overwrite=overwrite,
        pin=pin,
        in_place=in_place,
        timeout=timeout,
        peers=await call.sources(target, peers, timeout),
        progress=call.progress,
    )
    return {"cid": str(saved.cid), "path": saved.path, "size": saved.size, **call.traffic()}


@operation("cat", network=True)
async def cat(
    call: Call,
    *,
    target: str,
    offset: int = 0,
    length: int | None = None,
    peers: Sequence[str] = (),
    timeout: float = TIMEOUT_SECONDS,
) -> Document:
    async with call.open(target, peers, timeout) as (session, entry):
        size = await call.send(read.read(session, entry, offset, length))
    if size == entry.size and call.progress.fetched_bytes:
        call.core.stored(entry.cid)
    return {"cid": str(entry.cid), "size": size, **call.traffic()}


@operation("ls", network=True)
async def ls(
    call: Call, *, target: str, peers: Sequence[str] = (), timeout: float = TIMEOUT_SECONDS
) -> Document:
    async with (
        call.open(target, peers, timeout) as (session, entry),
        aclosing(listing.ls(session, entry)) as children,
    ):
        entries = [
            {"name": child.name, "cid": str(child.cid), "type": child.kind, "size": child.size}
            async for child in children
        ]
    return {"cid": str(entry.cid), "entries": entries}


@operation("stat", network=True)
async def stat(
    call: Call, *, target: str, peers: Sequence[str] = (), timeout: float = TIMEOUT_SECONDS
) -> Document:
    async with call.open(target, peers, timeout) as (_, entry):
        pinned = await call.core.store.find_pin(entry.cid) is not None
        return {**entry.stat(), "name": entry.name, "pinned": pinned}


@operation("manifest", network=True)
async def manifest(
    call: Call, *, target: str, peers: Sequence[str] = (), timeout: float = TIMEOUT_SECONDS
) -> Document:
    """The list can have millions of chunks, so it is the call's output and not its result."""
    async with call.open(target, peers, timeout) as (session, entry):
        await call.send(read.chunk_list(session, entry))
    return {"cid": str(entry.cid)}
