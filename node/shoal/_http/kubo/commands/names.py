"""name/{publish,resolve} and key/{list,gen}."""

import logging

from shoal._defaults import SELF
from shoal._http.kubo import notation
from shoal._http.kubo.endpoint import Endpoints
from shoal._http.kubo.reply import JsonObject, Reply
from shoal._http.kubo.request import RpcRequest
from shoal._ipns.publisher import LIFETIME_SECONDS, TTL_SECONDS
from shoal._operations.kubo_node import FollowName
from shoal._operations.names import GenerateKey, KeyInfo, ListKeys, PublishName
from shoal._operations.types import warnings_in
from shoal.errors import InvalidInput
from shoal_protocol.wire import PeerId

log = logging.getLogger("shoal.http")

endpoints = Endpoints()

_LEAST_TTL_SECONDS = 1e-9
"""The record's own unit. It stands in for zero, which no operation takes for a lifetime."""


@endpoints.add(
    "name/publish",
    "ipfs-path",
    reads="key|k resolve lifetime|t ttl ipns-base",
    lacks="v1compat=true allow-delegated sequence offline|local|L",
    from_stdin=True,
)
async def name_publish(request: RpcRequest, reply: Reply) -> None:
    [target], base = request.arguments, _ipns_base(request)
    lifetime = request.parsed("lifetime", notation.parse_go_duration)
    lifetime = LIFETIME_SECONDS if lifetime is None else lifetime
    ttl = request.parsed("ttl", notation.parse_go_duration)
    ttl = min(TTL_SECONDS, lifetime) if ttl is None else ttl
    if ttl > lifetime:
        raise InvalidInput(f"ttl ({ttl:g}s) must not be greater than lifetime ({lifetime:g}s)")
    publishing = PublishName(
        target,
        request.text("key", SELF),
        lifetime,
        max(ttl, _LEAST_TTL_SECONDS),
        request.network["timeout"],
    )
    if request.flag("resolve", True):
        async with request.open_link(target) as (session, cid, _):
            await session.get(cid)
    published = await request.perform(publishing)
    for warning in warnings_in(published):
        log.warning("published %s, but %s", published["name"], warning)
    name = notation.spell_peer(PeerId.parse(published["name"].removeprefix("/ipns/")), base)
    reply.send({"Name": name, "Value": published["value"]})


@endpoints.add("name/resolve", "[name]", reads="recursive|r nocache|n dht-timeout|dhtt")
async def name_resolve(request: RpcRequest, reply: Reply) -> None:
    name = request.arguments[0] if request.arguments else str(request.runner.core.host.id)
    network = request.network.copy()
    if seconds := request.parsed("dht-timeout", notation.parse_go_duration):
        network["timeout"] = seconds
    following = FollowName(
        name, request.flag("recursive", True), request.flag("nocache"), **network
    )
    reply.send({"Path": await request.perform(following)})


@endpoints.add("key/list key/ls", reads="ipns-base")
async def key_list(request: RpcRequest, reply: Reply) -> None:
    base, listed = _ipns_base(request), await request.perform(ListKeys())
    reply.send({"Keys": [_describe(key, base) for key in listed["keys"]]})


@endpoints.add("key/gen", "name", reads="ipns-base", lacks="type|t=ed25519 size|s=-1")
async def key_gen(request: RpcRequest, reply: Reply) -> None:
    base = _ipns_base(request)
    reply.send(_describe(await request.perform(GenerateKey(request.arguments[0])), base))


def _ipns_base(request: RpcRequest) -> str | None:
    return (
        request.parsed("ipns-base", notation.peer_base) if request.text("ipns-base") else "base36"
    )


def _describe(key: KeyInfo, base: str | None) -> JsonObject:
    return {"Name": key["key"], "Id": notation.spell_peer(PeerId.parse(key["name"]), base)}
