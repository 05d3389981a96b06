"""Reading and inspecting files and folders."""

from contextlib import aclosing
from typing import TYPE_CHECKING, Never, NotRequired, TypedDict

from shoal._operations.fetching import Reading
from shoal._paths import to_text
from shoal._progress import Traffic
from shoal_protocol import Buffer

if TYPE_CHECKING:
    from shoal._files.entry import DagEntry, EntryKind
    from shoal._operations.call import Call


class CatResult(Traffic):
    cid: str
    size: int


class Cat(Reading[CatResult, Buffer], name="cat"):
    offset: int = 0
    length: int | None = None

    async def run(self, call: "Call[Buffer]") -> CatResult:
        from shoal._files.read import read

        async with self.open(call) as (session, entry):
            size = await call.emit_all(read(session, entry, self.offset, self.length))
        if size == entry.size and call.progress.fetched_bytes:
            call.core.on_stored.emit(entry.cid)
        return {"cid": str(entry.cid), "size": size, **call.progress.traffic()}


class EntryInfo(TypedDict):
    name: str
    cid: str
    type: "EntryKind"
    size: int


class LsResult(TypedDict):
    cid: str
    entries: list[EntryInfo]
    truncated: NotRequired[bool]
    """Present if `limit` left entries out."""


class Ls(Reading[LsResult, Never], name="ls"):
    limit: int | None = None
    """Give only the first so many, in name order."""

    async def run(self, call: "Call[Never]") -> LsResult:
        from shoal._files.listing import ls

        entries: list[EntryInfo] = []
        async with self.open(call) as (session, entry), aclosing(ls(session, entry)) as children:
            async for name, cid, kind, size in children:
                if len(entries) == self.limit:
                    return {"cid": str(entry.cid), "entries": entries, "truncated": True}
                assert kind is not None and size is not None
                entries.append({"name": name, "cid": str(cid), "type": kind, "size": size})
        return {"cid": str(entry.cid), "entries": entries}


class StatResult(EntryInfo):
    dag_size: int
    links: int | None
    codec: str
    hash: str
    media_type: NotRequired[str]
    manifest: NotRequired[str]
    mode: NotRequired[str]
    mtime: NotRequired[float]
    target: NotRequired[str]
    """Of a symlink."""
    pinned: NotRequired[bool]


class Stat(Reading[StatResult, Never], name="stat"):
    async def run(self, call: "Call[Never]") -> StatResult:
        async with self.open(call) as (_, entry):
            pinned = await call.core.store.find_pin(entry.cid) is not None
            return {**stat_of(entry), "pinned": pinned}


def stat_of(entry: "DagEntry") -> StatResult:
    found: StatResult = {
        "cid": str(entry.cid),
        "type": entry.kind,
        "size": entry.size,
        "dag_size": entry.dag_size,
        "links": entry.count_links(),
        "codec": entry.codec_name,
        "hash": entry.hash_name,
        "name": entry.name,
    }
    if entry.media_type:
        found["media_type"] = entry.media_type
    if entry.manifest:
        found["manifest"] = str(entry.manifest)
    if entry.node and entry.node.mode is not None:
        found["mode"] = f"{entry.node.mode:04o}"
    if entry.node and entry.node.mtime_ns is not None:
        found["mtime"] = entry.node.mtime_ns / 1e9
    if entry.node and entry.kind == "symlink":
        found["target"] = to_text(bytes(entry.node.data))
    return found


class CidResult(TypedDict):
    cid: str


class ListChunks(Reading[CidResult, Buffer], name="manifest"):
    """The list can have millions of chunks, so it is streamed, as JSON text."""

    async def run(self, call: "Call[Buffer]") -> CidResult:
        from shoal._files.read import chunk_list

        async with self.open(call) as (session, entry):
            await call.emit_all(chunk_list(session, entry))
        return {"cid": str(entry.cid)}
