"""IPNS names, their keys, and the swarm's catalogue."""

import asyncio
from collections.abc import Sequence

from shoal._catalogue.catalogue import PublishedFile
from shoal._http.control.wire import Document
from shoal._operations.call import TIMEOUT_SECONDS, Call
from shoal._operations.table import operation
from shoal.errors import InvalidInput, Stalled
from shoal_protocol.wire.peer_id import PeerId

MAX_KEY_FILE_BYTES = 64 * 1024

_NOBODY_HOLDS_IT = (
    "no peer holds the record yet, so other nodes cannot resolve the name. "
    "It is saved, and a running node sends it once a peer appears."
)


@operation("name/publish", network=True)
async def name_publish(
    call: Call,
    *,
    target: str,
    key: str = "self",
    lifetime: float | None = None,
    ttl: float | None = None,
    timeout: float = TIMEOUT_SECONDS,
) -> Document:
    times = {name: v for name, v in (("lifetime", lifetime), ("ttl", ttl)) if v is not None}
    call.progress.waiting_for = "peers to take the record"
    published = await call.core.names.publish(target, key, timeout=timeout, **times)
    result = {
        "name": published.name,
        "value": published.value,
        "sequence": published.sequence,
        "peers": published.peers,
    }
    return _with_warnings(result, [] if published.peers else [_NOBODY_HOLDS_IT])


@operation("name/resolve", network=True)
async def name_resolve(call: Call, *, name: str, timeout: float = TIMEOUT_SECONDS) -> Document:
    call.progress.waiting_for = "the name's record"
    warnings: list[str] = []
    value = await call.core.names.resolve(name, timeout, fresh=True, warn=warnings.append)
    return _with_warnings({"name": name, "value": value}, warnings)


@operation("key/list")
async def key_list(call: Call) -> Document:
    return {"keys": [_key(*item) for item in (await call.core.names.keys.list()).items()]}


@operation("key/gen")
async def key_gen(call: Call, *, key: str) -> Document:
    return _key(key, await call.core.names.keys.generate(key))


@operation("key/rm")
async def key_rm(call: Call, *, key: str) -> Document:
    return _key(key, await call.core.names.keys.remove(key))


@operation("key/rename")
async def key_rename(call: Call, *, old: str, new: str) -> Document:
    return _key(new, await call.core.names.keys.rename(old, new))


@operation("key/export")
async def key_export(call: Call, *, key: str) -> Document:
    keys = call.core.names.keys
    await call.sink(await keys.export(key))
    return _key(key, (await keys.get(key)).peer_id)


@operation("key/import")
async def key_import(call: Call, *, key: str) -> Document:
    data = b""
    async for piece in call.source:
        data += piece
        if len(data) > MAX_KEY_FILE_BYTES:
            raise InvalidInput(f"that is not a key: it has over {MAX_KEY_FILE_BYTES} bytes.")
    return _key(key, await call.core.names.keys.import_key(key, data))


@operation("files", network=True)
async def files(call: Call, *, timeout: float = TIMEOUT_SECONDS) -> Document:
    call.progress.waiting_for = "peers to list their files"
    warnings: list[str] = []
    listed = await call.core.catalogue.files(timeout, warn=warnings.append)
    return _with_warnings({"files": [_listing(item) for item in listed]}, warnings)


@operation("files/find", network=True)
async def find(
    call: Call, *, name: str, peers: Sequence[str] = (), timeout: float = TIMEOUT_SECONDS
) -> Document:
    await call.meet(peers, timeout)
    call.progress.waiting_for = "peers to list their files"
    warnings: list[str] = []
    found = await call.core.catalogue.find(name, timeout, warn=warnings.append)
    return _with_warnings(_listing(found), warnings)


@operation("unpublish", network=True)
async def unpublish(call: Call, *, name: str, timeout: float = TIMEOUT_SECONDS) -> Document:
    """`name` may also be a CID."""
    warnings: list[str] = []
    try:
        async with asyncio.timeout(timeout):
            withdrawn = await call.core.catalogue.unpublish(name, warn=warnings.append)
    except TimeoutError:
        raise Stalled(f"not every peer was told within {timeout:g} s. See `shoal files`.") from None
    return _with_warnings({"files": [_listing(item) for item in withdrawn]}, warnings)


def _with_warnings(result: Document, warnings: list[str]) -> Document:
    return {**result, "warnings": warnings} if warnings else result


def _key(key: str, owner: PeerId) -> Document:
    return {"key": key, "name": owner.to_base36()}


def _listing(item: PublishedFile) -> Document:
    return {
        "name": item.name,
        "cid": str(item.cid),
        "size": item.size,
        "publisher": str(item.publisher),
        "providers": item.providers,
        "published": item.published,
    }
