"""Adding, fetching and inspecting files and folders."""

import asyncio
import os
from collections.abc import Sequence
from contextlib import aclosing

from shoal._files import listing, read
from shoal._files.caller import Caller
from shoal._files.download import downloader as getting
from shoal._files.importing import importer as adding
from shoal._files.importing.options import ImportOptions
from shoal._files.importing.selection import Omissions
from shoal._http.control.wire import Document
from shoal._operations.call import TIMEOUT_SECONDS, Call
from shoal._operations.table import operation
from shoal._paths import to_bytes, to_local, to_text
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
    follow_symlinks: bool = False,
    exclude: Sequence[str] = (),
    preserve: bool = False,
    in_place: bool = False,
    only_hash: bool = False,
    ttl: float | None = None,
    publish: bool = False,
    wait: bool = False,
    timeout: float = TIMEOUT_SECONDS,
    caller: Document | None = None,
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
        follow_symlinks=follow_symlinks,
        exclude=exclude,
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

    source, asking = call.source if path is None else to_local(path), Caller.parse(caller)
    with asking.explaining_denial():
        added = await adding.add(
            core, source, options, name=name, ttl=ttl, caller=asking, progress=call.progress
        )
    if publish:
        await core.catalogue.publish(added.cid, added.name, added.size)
    if wait:
        await _announced(call, added.cid, timeout)
    omissions = added.omissions or Omissions()
    return {
        "cid": str(added.cid),
        "size": added.size,
        "name": added.name,
        "skipped_hidden": len(omissions.hidden),
        "outside_links": len(omissions.outside_links),
        "warnings": omissions.warnings(),
    } | ({"previous_name": added.previous_name} if added.previous_name else {})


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
    name: str | None = None,
    peers: Sequence[str] = (),
    pin: bool = False,
    in_place: bool = False,
    overwrite: bool = False,
    timeout: float = TIMEOUT_SECONDS,
    caller: Document | None = None,
) -> Document:
    """Writes to `output`, or else into the folder `into`, as `name` or by the content's own."""
    asking = Caller.parse(caller)
    with asking.explaining_denial():
        saved = await getting.get(
            call.core,
            target,
            None if output is None else to_bytes(output),
            into=to_bytes(into),
            name=name,
            overwrite=overwrite,
            pin=pin,
            in_place=in_place,
            timeout=timeout,
            peers=await call.sources(target, peers, timeout),
            caller=asking,
            progress=call.progress,
        )
    return {
        "cid": str(saved.cid),
        "path": to_text(saved.path),
        "size": saved.size,
        **call.traffic(),
        "warnings": saved.warnings,
    }


@operation("replaceable")
async def replaceable(call: Call, *, path: str) -> Document:
    """For a caller that is about to replace `path` itself. Raises if a pin needs it."""
    await getting.require_no_pin_rests_on(call.core, to_bytes(path))
    return {}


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
