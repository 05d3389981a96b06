"""block/{get,put,stat} and dag/{get,put,resolve,import,export}."""

from collections.abc import AsyncGenerator, Callable, Container
from contextlib import aclosing
from dataclasses import replace

from shoal._files.car import export_car
from shoal._files.failures import dag_errors
from shoal._http.kubo.endpoint import Endpoints
from shoal._http.kubo.notation import spell_name
from shoal._http.kubo.reply import JsonObject, Reply
from shoal._http.kubo.request import RpcRequest, unsupported_option
from shoal._http.request_body import Pieces
from shoal._operations.kubo_storing import ImportCars, PutBlocks
from shoal.errors import InvalidInput
from shoal_protocol.formats import MAX_BLOCK_BYTES, Block, Cid, codecs, multihash
from shoal_protocol.formats.cid import CODEC_NAMES, DAG_PB
from shoal_protocol.formats.path_cursor import descend

endpoints = Endpoints()

MAX_DOCUMENT_BYTES = 4 * MAX_BLOCK_BYTES
"""What `dag/put` takes. JSON with white space is larger than the block that it gives."""

_CODECS = {name: code for code, name in CODEC_NAMES.items()} | {
    "protobuf": 0x50,
    "rlp": 0x60,
    "bencode": 0x63,
    "git-raw": 0x78,
    "dag-cose": 0x86,
    "messagepack": 0x201,
    "car": 0x202,
    "ipns-record": 0x300,
}
_OLD_FORMATS = {"v0": "dag-pb", "protobuf": "dag-pb", "cbor": "dag-cbor"}


@endpoints.add("block/get", "cid", from_stdin=True, media_type="application/vnd.ipld.raw")
async def block_get(request: RpcRequest, reply: Reply) -> None:
    async with request.open_link(request.arguments[0]) as (session, cid, _):
        await reply.write(await session.get(cid))


@endpoints.add("block/stat", "cid", from_stdin=True)
async def block_stat(request: RpcRequest, reply: Reply) -> None:
    async with request.open_link(request.arguments[0]) as (session, cid, _):
        reply.send({"Key": request.spell(cid), "Size": len(await session.get(cid))})


@endpoints.add("block/put", upload="data", reads="cid-codec mhtype mhlen pin format|f")
async def block_put(request: RpcRequest, reply: Reply) -> None:
    name, old_format = request.text("cid-codec", "raw"), request.text("format")
    if old_format and name != "raw":
        raise InvalidInput(
            'unable to use "format" (deprecated) and a custom "cid-codec" at the same time'
        )
    if old_format:
        codec = _codec("format", _OLD_FORMATS.get(old_format, old_format))
    else:
        codec = _codec("cid-codec", name)
    code, size = _hash_code(request, "mhtype"), request.number("mhlen")
    size = None if size == -1 else size
    version = 0 if old_format == "v0" else 1

    def to_block(data: bytes) -> Block:
        digest = multihash.of(data, code, size)
        if size not in (None, len(multihash.split(digest)[1])):
            raise InvalidInput(f"mhlen is {size}, but the hash function gives another length")
        if version == 0 and (codec, digest[:2]) != (DAG_PB, b"\x12\x20"):
            raise InvalidInput("only sha2-256 with 32 bytes is allowed with CIDv0")
        return Block(Cid(version, codec, digest), data)

    def describe(cid: Cid, size: int) -> JsonObject:
        return {"Key": request.spell(cid), "Size": size}

    await _put(request, reply, MAX_BLOCK_BYTES, to_block, describe)


@endpoints.add("dag/put", upload="object data", reads="store-codec input-codec pin hash")
async def dag_put(request: RpcRequest, reply: Reply) -> None:
    given = _codec("input-codec", request.text("input-codec", "dag-json"), codecs.READABLE)
    stored = _codec("store-codec", request.text("store-codec", "dag-cbor"), codecs.WRITABLE)
    code = _hash_code(request, "hash")

    def to_block(document: bytes) -> Block:
        data = codecs.encode(stored, codecs.decode(given, document))
        if len(data) > MAX_BLOCK_BYTES:
            raise _too_large()
        return Block(Cid.of(data, stored, code), data)

    await _put(request, reply, MAX_DOCUMENT_BYTES, to_block, lambda cid, _: {"Cid": _link(cid)})


async def _put(
    request: RpcRequest,
    reply: Reply,
    max_part_bytes: int,
    to_block: Callable[[bytes], Block],
    describe: Callable[[Cid, int], JsonObject],
) -> None:
    """Store a block for each part, and answer with a line for each."""

    async def blocks() -> AsyncGenerator[Block, None]:
        async with aclosing(_files(request)) as files:
            async for pieces in files:
                data = bytearray()
                async for piece in pieces:
                    data += piece
                    if len(data) > max_part_bytes:
                        raise _too_large()
                yield await request.runner.core.env.offload(to_block, bytes(data))

    async with aclosing(blocks()) as source:
        putting = PutBlocks(source, request.flag("pin"), **request.network)
        await request.perform(putting, lambda stored: reply.emit(describe(*stored)))


@endpoints.add("dag/get", "ref", reads="output-codec", from_stdin=True, media_type="text/plain")
async def dag_get(request: RpcRequest, reply: Reply) -> None:
    codec = _codec("output-codec", request.text("output-codec", "dag-json"), codecs.WRITABLE)
    async with request.open_link(request.arguments[0]) as (session, cid, remainder):
        block = await session.get(cid)
    offload = request.runner.core.env.offload
    value = await offload(codecs.decode, cid.codec, block)
    with dag_errors(cid):
        value, _ = descend(value, remainder)
    await reply.write(await offload(codecs.encode, codec, value))


@endpoints.add("dag/resolve", "ref", from_stdin=True)
async def dag_resolve(request: RpcRequest, reply: Reply) -> None:
    async with request.open_link(request.arguments[0]) as (_, cid, remainder):
        inside = "".join(f"/{spell_name(segment)}" for segment in remainder)
        reply.send({"Cid": _link(cid), "RemPath": inside})


@endpoints.add(
    "dag/import",
    upload="path",
    reads="pin-roots local-only stats",
    lacks="fast-provide-dag fast-provide-wait",
)
async def dag_import(request: RpcRequest, reply: Reply) -> None:
    partial = request.flag("local-only")
    pin, stats = request.flag("pin-roots", not partial), request.flag("stats")
    if pin and partial:
        raise InvalidInput("--local-only cannot be combined with --pin-roots=true")
    async with aclosing(_files(request)) as archives:
        imported = await request.perform(ImportCars(archives, pin))
    problems = dict.fromkeys(imported.roots, "")
    problems |= dict.fromkeys(imported.incomplete, "some of its blocks are not here")
    for root, problem in (problems | imported.unreadable).items():
        await reply.emit({"Root": {"Cid": _link(root), "PinErrorMsg": problem}})
    if stats:
        counts = {"BlockCount": imported.blocks, "BlockBytesCount": imported.size}
        await reply.emit({"Stats": counts})


@endpoints.add(
    "dag/export", "root", lacks="local-only", from_stdin=True, media_type="application/vnd.ipld.car"
)
async def dag_export(request: RpcRequest, reply: Reply) -> None:
    async with request.open(request.arguments[0]) as (session, entry):
        root = replace(entry, path_blocks=())
        await reply.write_all(export_car(session, root, identity_blocks=True))


async def _files(request: RpcRequest) -> AsyncGenerator[Pieces, None]:
    async with aclosing(request.parts()) as parts:
        async for part in parts:
            if (part.media_type or "").startswith("application/x-directory"):
                raise InvalidInput("expected a file, and got a directory")
            yield part.pieces


def _link(cid: Cid) -> JsonObject:
    return {"/": str(cid)}


def _codec(option: str, name: str, supported: Container[int] = _CODECS.values()) -> int:
    if (code := _CODECS.get(name)) is None or code not in supported:
        names = ", ".join(name for name, code in _CODECS.items() if code in supported)
        raise unsupported_option(option, name, f"It has {names}.")
    return code


def _hash_code(request: RpcRequest, option: str) -> int:
    code = request.parsed(option, multihash.code_of)
    return multihash.SHA2_256 if code is None else code


def _too_large() -> InvalidInput:
    return InvalidInput(
        "produced block is over 2MiB: peers cannot exchange it, so Shoal refuses it even with "
        "the option allow-big-block. `add` cuts a large file into blocks."
    )
