"""cat, get, ls, refs, resolve and files/stat."""

import zlib
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import replace
from typing import Any

from shoal._files.entry import DagEntry
from shoal._files.paths import ContentPath, ListedName, parse_path
from shoal._files.read import read
from shoal._files.refs import RefWalk, children
from shoal._files.resolver import resolve
from shoal._files.tar import tar
from shoal._http.errors import HttpError
from shoal._http.kubo import notation
from shoal._http.kubo.endpoint import Endpoints
from shoal._http.kubo.reply import Reply, to_json
from shoal._http.kubo.request import RpcRequest
from shoal._http.response_body import joined
from shoal._operations.kubo_node import FollowName
from shoal._runtime import Environment
from shoal.errors import InvalidInput
from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import RAW, Cid, multibase, unixfs
from shoal_protocol.formats.dagpb import Link

endpoints = Endpoints()

Pieces = AsyncGenerator[Buffer, None]

_GZIP_WINDOW_BITS = 31


@endpoints.add(
    "cat", "ipfs-path...", reads="offset|o length|l", from_stdin=True, media_type="text/plain"
)
async def cat(request: RpcRequest, reply: Reply) -> None:
    """The offset and the length apply to the files as if they were one."""
    offset, length = request.number("offset") or 0, request.number("length")
    if offset < 0 or (length or 0) < 0:
        raise InvalidInput(f"cannot specify negative {'offset' if offset < 0 else 'length'}")
    ranges: list[tuple[ContentPath, int, int]] = []
    for target in request.arguments:
        if length == 0:
            break
        async with request.session(target) as (session, (root, segments, _)):
            size = _file_size(await resolve(session, root, segments, follow_manifests=False))
        path = ContentPath(root, segments)  # Not the name again, which might change meanwhile.
        start = min(offset, size)
        count = size - start if length is None else min(size - start, length)
        ranges.append((path, start, count))
        offset, length = offset - start, None if length is None else length - count
    reply.headers["X-Content-Length"] = str(sum(count for _, _, count in ranges))
    for path, start, count in ranges:
        async with request.open(path) as (session, entry):
            if entry.kind == "symlink":  # Kubo gives its target.
                await reply.write(entry.require("symlink").data[start : start + count])
            else:
                await reply.write_all(read(session, entry, start, count))


def _file_size(entry: DagEntry) -> int:
    if entry.kind == "directory":
        raise InvalidInput("this dag node is a directory")
    return entry.require("file", "symlink").size


@endpoints.add(
    "get",
    "ipfs-path",
    reads="archive|a compress|C compression-level|l",
    from_stdin=True,
    media_type="application/x-tar",
)
async def get(request: RpcRequest, reply: Reply) -> None:
    [target], env = request.arguments, request.runner.core.env
    compress, level = request.flag("compress"), request.number("compression-level")
    if compress and level is not None and not 1 <= level <= 9:
        raise InvalidInput("compression level must be between 1 and 9")
    async with request.open(target) as (session, entry):
        reply.headers["X-Content-Length"] = str(entry.size)
        if compress and not request.flag("archive"):
            if entry.kind != "file":
                raise InvalidInput("file is not regular")
            pieces = read(session, entry)
        else:
            name = target.rstrip("/").rpartition("/")[2]
            pieces = tar(session, entry, name, now=int(env.wall_time()))
        if compress:
            reply.headers["Content-Type"] = "application/gzip"
            pieces = _gzipped(pieces, level or zlib.Z_DEFAULT_COMPRESSION, env)
        await reply.write_all(pieces)


async def _gzipped(pieces: Pieces, level: int, env: Environment) -> Pieces:
    compressor = zlib.compressobj(level, wbits=_GZIP_WINDOW_BITS)
    async with aclosing(joined(pieces)) as batches:
        async for batch in batches:
            yield await env.offload(compressor.compress, batch)
    yield compressor.flush()


@endpoints.add(
    "ls", "ipfs-path...", reads="resolve-type size stream|s sort-size|S", from_stdin=True
)
async def ls(request: RpcRequest, reply: Reply) -> None:
    stream, by_size = request.flag("stream"), request.flag("sort-size")
    if by_size and (stream or not request.flag("size", True)):
        other = "--stream" if stream else "--size=false"
        raise HttpError(400, f"cannot use --sort-size with {other}")
    if not stream:
        await reply.write_all(_listing_document(request, by_size))
        return
    for target in request.arguments:
        async with aclosing(_listed(request, target)) as links:
            async for link in links:
                await reply.emit({"Objects": [{"Hash": target, "Links": [link]}]})


async def _listing_document(request: RpcRequest, by_size: bool) -> Pieces:
    """One JSON object, written a link at a time."""
    yield b'{"Objects":['
    for index, target in enumerate(request.arguments):
        yield b'%b{"Hash":%b,"Links":[' % (b"," if index else b"", to_json(target))
        listed, separator = _listed(request, target), b""
        async with aclosing(_largest_first(listed) if by_size else listed) as links:
            async for link in links:
                yield separator + to_json(link)
                separator = b","
        yield b"]}"
    yield b"]}\n"


async def _largest_first(
    links: AsyncGenerator[dict[str, Any], None],
) -> AsyncGenerator[dict[str, Any], None]:
    async with aclosing(links):
        for link in sorted([link async for link in links], key=lambda link: -link["Size"]):
            yield link


async def _listed(request: RpcRequest, target: str) -> AsyncGenerator[dict[str, Any], None]:
    details = request.flag("size", True) or request.flag("resolve-type", True)
    async with (
        request.open(target) as (session, entry),
        aclosing(children(session, entry, details=details)) as found,
    ):
        async for link, node in found:
            yield _describe_link(request, link, node)


def _describe_link(request: RpcRequest, link: Link, node: unixfs.FsNode | None) -> dict[str, Any]:
    kind, size, target = 0, 0, b""
    if link.cid.codec == RAW:
        kind, size = unixfs.DataType.FILE, link.tsize or 0
    elif node and node.is_directory:
        kind = unixfs.DataType.DIRECTORY
    elif node:
        kind, size = node.kind, node.size
        target = bytes(node.data) if kind is unixfs.DataType.SYMLINK else b""
    return {
        "Name": notation.spell_name(link.name),
        "Hash": request.spell(link.cid),
        "Size": size,
        "Type": kind,
        "Target": notation.spell_name(target),
        "Mode": notation.go_mode_of(node) if node else 0,
        "ModTime": notation.spell_time(node.mtime_ns if node else None),
    }


@endpoints.add(
    "refs", "ipfs-path...", reads="format edges|e unique|u recursive|r max-depth", from_stdin=True
)
async def refs(request: RpcRequest, reply: Reply) -> None:
    pattern = request.text("format", "<dst>")
    if request.flag("edges"):
        if pattern != "<dst>":
            raise InvalidInput("using format argument with edges is not allowed")
        pattern = "<src> -> <dst>"
    depth = request.number("max-depth") if request.flag("recursive") else 1
    walk = RefWalk(None if depth is None or depth < 0 else depth, request.flag("unique"))
    for target in request.arguments:
        async with (
            request.open_link(target) as (session, root, _),
            aclosing(walk.under(session, root)) as found,
        ):
            async for parent, link, _ in found:
                text = pattern.replace("<dst>", request.spell(link.cid))
                text = text.replace("<src>", request.spell(parent)) if "<src>" in text else text
                text = text.replace("<linkname>", notation.spell_name(link.name))
                await reply.emit({"Ref": text, "Err": ""})


@endpoints.add("resolve", "name", reads="recursive|r", from_stdin=True)
async def resolve_path(request: RpcRequest, reply: Reply) -> None:
    [target] = request.arguments
    root, spell = parse_path(target).root, request.spell
    is_ipns = isinstance(root, str) and not isinstance(root, ListedName)
    if is_ipns and not request.flag("recursive", True):
        path = await request.perform(FollowName(target, recursive=False, **request.network))
        reply.send({"Path": path})
        return
    if isinstance(root, Cid) and root.version and not request.text("cid-base"):
        with suppress(FormatError):  # The answer keeps the base of the CID in the question.
            prefix = target.removeprefix("/ipfs/").removeprefix("ipfs://")[:1]
            spell = notation.CidSpelling(multibase.find_base(prefix), upgrade=True)
    async with request.open_link(target) as (_, cid, remainder):
        reply.send({"Path": "/".join(["/ipfs", spell(cid), *map(notation.spell_name, remainder)])})


@endpoints.add("files/stat", "path", lacks="with-local")
async def files_stat(request: RpcRequest, reply: Reply) -> None:
    [target] = request.arguments
    if not target.startswith(("/ipfs/", "/ipns/", "ipfs://", "ipns://")):
        raise InvalidInput(f"Shoal has no MFS, so it has no {target[:100]!r}. Give /ipfs/CID.")
    async with request.open(target) as (_, entry):
        if (node := entry.node) is None:
            raise InvalidInput("not unixfs node (proto or raw)")
    if entry.kind == "symlink" and not node.mode:
        node = replace(node, mode=0o777)
    mode = notation.go_mode_of(node)
    reply.send(
        {
            "Hash": request.spell(entry.cid),
            "Size": 0 if node.is_directory else node.size,
            "CumulativeSize": entry.dag_size,
            "Blocks": len(node.links),
            "Type": "directory" if node.is_directory else "file",
            **({"Mode": f"{mode:04o}"} if mode else {}),
            **notation.mtime_fields(node.mtime_ns),
        }
    )
