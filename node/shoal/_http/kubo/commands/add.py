"""add: from Kubo's options to a profile, and from the parts of the body to entries.

A part's `abspath` header names a file on the client's machine, and is never read.
"""

import posixpath
import re
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace
from typing import Literal, NamedTuple
from urllib.parse import parse_qsl, unquote_to_bytes

from shoal._files.importing.entry_stream import (
    EntryAdded,
    EntryProgress,
    StreamedEntry,
    TreeOptions,
)
from shoal._files.importing.options import parse_max_links
from shoal._http.kubo import notation
from shoal._http.kubo.endpoint import Endpoints
from shoal._http.kubo.reply import Reply
from shoal._http.kubo.request import RpcRequest, unsupported_option
from shoal._http.request_body import filename_in
from shoal._operations.kubo_storing import AddEntries
from shoal.errors import InvalidInput
from shoal_protocol.formats import multihash
from shoal_protocol.formats.chunker import Fixed
from shoal_protocol.formats.profile import PROFILES, Profile
from shoal_protocol.formats.unixfs import NO_METADATA, Metadata

endpoints = Endpoints()

_KUBO_DEFAULT = PROFILES["unixfs-v0-2015"]
_KINDS: dict[str, Literal["directory", "symlink"]] = {
    "application/x-directory": "directory",
    "application/symlink": "symlink",
}
_BAD_ESCAPE = re.compile(r"%(?![0-9a-fA-F]{2})")
_SIZED_CHUNKER = re.compile(r"size-([0-9]{1,10})")


class _MetadataRule(NamedTuple):
    """Which mode and time an entry gets. What its part states counts only if it is preserved."""

    fixed: Metadata
    preserve_mode: bool
    preserve_mtime: bool

    @classmethod
    def of(cls, request: RpcRequest) -> "_MetadataRule":
        seconds, nanoseconds = request.number("mtime"), request.number("mtime-nsecs") or 0
        if nanoseconds and not seconds:
            raise InvalidInput('option "mtime-nsecs" requires "mtime" to be provided as well')
        if (mode := request.number("mode") or 0) < 0:
            raise InvalidInput("mode cannot be negative")
        mtime_ns = _time(seconds, nanoseconds) if seconds else None
        fixed = Metadata(notation.from_go_mode(mode), mtime_ns)
        return cls(fixed, request.flag("preserve-mode"), request.flag("preserve-mtime"))

    @property
    def stores_any(self) -> bool:
        return self.fixed != NO_METADATA or self.preserve_mode or self.preserve_mtime

    def apply(self, field_name: str) -> Metadata:
        """The name of a part's field is like `file?mode=0644&mtime=1700000000`."""
        mode, mtime_ns = self.fixed
        if not (self.preserve_mode or self.preserve_mtime):
            return self.fixed
        stated = dict(parse_qsl(field_name.partition("?")[2]))
        try:
            if self.preserve_mode and mode is None:
                mode = notation.from_go_mode(int(stated.get("mode", "0"), 8))
            if self.preserve_mtime and mtime_ns is None and "mtime" in stated:
                mtime_ns = _time(int(stated["mtime"]), int(stated.get("mtime-nsecs", "0")))
        except ValueError:
            raise InvalidInput(f"bad mode or mtime in the part {field_name[:100]!r}.") from None
        return Metadata(mode, mtime_ns)


def _time(seconds: int, nanoseconds: int) -> int:
    if not (abs(seconds) < 2**63 and 0 <= nanoseconds < 10**9):
        raise InvalidInput("mtime must fit 64 bits, and mtime-nsecs be from 0 to 999999999")
    return seconds * 10**9 + nanoseconds


@endpoints.add(
    "add",
    upload="path",
    reads="empty-dirs|E silent progress|p only-hash|n wrap-with-directory|w pin pin-name "
    "cid-version hash raw-leaves chunker|s max-file-links preserve-mode preserve-mtime mode mtime "
    "mtime-nsecs",
    lacks="trickle|t inline nocopy fscache to-files max-directory-links=0 max-hamt-fanout=256 "
    "fast-provide-dag fast-provide-wait",
)
async def add(request: RpcRequest, reply: Reply) -> None:
    rule, silent = _MetadataRule.of(request), request.flag("silent")
    tree = TreeOptions(
        wrap=request.flag("wrap-with-directory"),
        empty_folders=request.flag("empty-dirs", True),
        folder_metadata=rule.fixed,
        progress=request.flag("progress"),
    )

    async def report(event: EntryAdded | EntryProgress) -> None:
        name = notation.spell_name(event.path)
        if isinstance(event, EntryProgress):
            await reply.emit({"Name": name, "Bytes": event.done_bytes})
        elif event.is_directory or not silent:
            built, (mode, mtime_ns) = event.built, event.metadata
            line = {"Name": name, "Hash": request.spell(built.cid), "Size": str(built.tsize)}
            line |= {"Mode": f"0{mode:o}"} if mode else {}
            await reply.emit({**line, **notation.mtime_fields(mtime_ns)})

    async with aclosing(_entries(request, rule)) as entries:
        adding = AddEntries(
            entries,
            _profile(request, rule.stores_any),
            tree,
            only_hash=request.flag("only-hash"),
            pin=request.flag("pin", True),
            pin_name=request.text("pin-name"),
        )
        await request.perform(adding, report)


def _profile(request: RpcRequest, with_metadata: bool) -> Profile:
    code = request.parsed("hash", lambda name: multihash.code_of(name.lower()))
    if code == multihash.IDENTITY:
        raise unsupported_option("hash", "identity")
    code = code or multihash.SHA2_256
    if (version := request.number("cid-version")) is None:
        version = 0 if code == multihash.SHA2_256 else 1
    if version not in (0, 1):
        raise InvalidInput(f"unknown CID version: {version}")
    if version == 0 and code != multihash.SHA2_256:
        raise InvalidInput("CIDv0 only supports sha2-256")
    raw_leaves = request.flag("raw-leaves", version == 1 and not with_metadata)
    if raw_leaves and with_metadata:
        raise InvalidInput(
            "raw-leaves can't be used with UnixFS metadata like mode or modification time"
        )
    profile = replace(_KUBO_DEFAULT, cid_version=version, hash_code=code, raw_leaves=raw_leaves)
    if max_links := request.number("max-file-links"):
        try:
            profile = replace(profile, max_links=parse_max_links(str(max_links)))
        except InvalidInput as error:
            raise unsupported_option("max-file-links", str(max_links), str(error)) from None
    if (chunker := request.text("chunker", "default")) != "default":
        sized, most = _SIZED_CHUNKER.fullmatch(chunker), _KUBO_DEFAULT.max_chunk_bytes
        if not (sized and 0 < int(sized[1]) <= most):
            raise unsupported_option("chunker", chunker, f"It has size-N, for N up to {most}.")
        profile = replace(profile, chunker=Fixed(int(sized[1])))
    return profile


async def _entries(request: RpcRequest, rule: _MetadataRule) -> AsyncGenerator[StreamedEntry, None]:
    async with aclosing(request.parts()) as parts:
        async for part in parts:
            kind = _KINDS.get((part.media_type or "").partition(";")[0].strip().lower())
            path = _path(filename_in(part.disposition, percent_escapes=False))
            yield StreamedEntry(path, kind or "file", part.pieces, rule.apply(part.name))


def _path(filename: str) -> tuple[bytes, ...]:
    """Clients escape it like a query. Like Kubo, take it as it is if that cannot be undone."""
    path = filename.encode(errors="surrogateescape")
    if not _BAD_ESCAPE.search(filename):
        path = unquote_to_bytes(path.replace(b"+", b" "))
    return tuple(filter(None, posixpath.normpath(b"/" + path).split(b"/")))
