"""pin/{add,rm,ls,update}."""

import asyncio

from shoal._http.kubo.endpoint import Endpoints
from shoal._http.kubo.reply import Reply, to_json
from shoal._http.kubo.request import RpcRequest
from shoal._http.response_body import WRITE_BYTES
from shoal._operations.kubo_pins import ListTypedPins, PinPaths, TypedPin, UnpinPaths, UpdatePin

endpoints = Endpoints()

PROGRESS_SECONDS = 0.5

_PROVIDING = "fast-provide-dag fast-provide-wait"


@endpoints.add(
    "pin/add",
    "ipfs-path...",
    reads="recursive|r name|n progress",
    lacks=_PROVIDING,
    from_stdin=True,
)
async def pin_add(request: RpcRequest, reply: Reply) -> None:
    """IPFS Cluster also sends `max-depth`. Kubo has no such option, and pins to any depth."""
    recursive, with_progress = request.flag("recursive", True), request.flag("progress")
    pinning = PinPaths(request.arguments, recursive, request.text("name"), **request.network)
    progress, task = request.progress, asyncio.create_task(request.perform(pinning))
    try:
        while not task.done():
            await asyncio.wait([task], timeout=PROGRESS_SECONDS)
            has_failed = task.done() and task.exception()
            if with_progress and not has_failed:
                await reply.emit({"Progress": progress.done_blocks, "Bytes": progress.done_bytes})
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
    await reply.emit({"Pins": list(map(request.spell, task.result()))})


@endpoints.add("pin/rm", "ipfs-path...", reads="recursive|r", from_stdin=True)
async def pin_rm(request: RpcRequest, reply: Reply) -> None:
    unpinning = UnpinPaths(request.arguments, request.flag("recursive", True), **request.network)
    reply.send({"Pins": list(map(request.spell, await request.perform(unpinning)))})


@endpoints.add("pin/update", "from-path to-path", reads="unpin", lacks=_PROVIDING)
async def pin_update(request: RpcRequest, reply: Reply) -> None:
    old, new = request.arguments
    updating = UpdatePin(old, new, request.flag("unpin", True), **request.network)
    reply.send({"Pins": list(map(request.spell, await request.perform(updating)))})


@endpoints.add("pin/ls", "[ipfs-path...]", reads="type|t name|n names stream|s")
async def pin_ls(request: RpcRequest, reply: Reply) -> None:
    name = request.text("name")
    with_names = request.flag("names") or bool(name)
    listing = ListTypedPins(request.arguments, request.text("type", "all"), name, **request.network)

    def describe(pin: TypedPin) -> dict[str, str]:
        through = f" through {request.spell(pin.through)}" if pin.through else ""
        return {"Type": pin.type + through, "Name": pin.name if with_names else ""}

    async def emit(pins: list[TypedPin]) -> None:
        lines = ({"Cid": request.spell(pin.cid), **describe(pin)} for pin in pins)
        await reply.emit(*({key: text for key, text in line.items() if text} for line in lines))

    if request.flag("stream"):
        await request.perform(listing, emit)
        return

    # One JSON object. It is held back while it is small, so that a failure still gets a status.
    pending, separator = bytearray(b'{"Keys":{'), b""

    async def gather(pins: list[TypedPin]) -> None:
        nonlocal separator
        for pin in pins:
            key = to_json(request.spell(pin.cid))
            pending.extend(b"%b%b:%b" % (separator, key, to_json(describe(pin))))
            separator = b","
        if len(pending) >= WRITE_BYTES:
            await reply.write(bytes(pending))
            pending.clear()

    await request.perform(listing, gather)
    await reply.write(bytes(pending) + b"}}\n")
