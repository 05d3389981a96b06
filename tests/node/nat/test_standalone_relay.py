"""`shoal relay` on loopback, with real ciphers: who may use it, and what it can see."""

import asyncio
import os

import pytest

import shoal
from shoal._config.load import load_config
from shoal._discovery import invite, relay_string
from shoal._nat.standalone_relay import TOKEN_FILE, open_relay
from shoal._net import Stream, StreamError
from shoal._settings import Settings
from shoal.errors import InvalidInput, Unreachable
from shoal_protocol.bitswap import message
from shoal_protocol.wire import Multiaddr
from shoal_protocol.wire.relay import STOP_PROTOCOL
from tests.support.blocks import fetch_all, some_blocks
from tests.support.nodes import LOOPBACK, until

PRIVATE = {"swarm_key": os.urandom(32), "hole_punching": False}
ON_LOOPBACK = Settings(listen=(LOOPBACK,))


@pytest.fixture
async def relay(tmp_path):
    async with open_relay(tmp_path, ON_LOOPBACK) as running:
        yield running


def circuit_to(core):
    return str(core.host.own_addrs["relayed"][0].with_peer(core.host.id))


def problem_of(core):
    return core.traversal.reservations.relays[0].problem


async def test_it_sees_only_ciphertext_and_is_offered_nothing(relay, make_core, monkeypatch):
    carried, peek = bytearray(), Stream.peek

    async def spying_peek(stream, limit):
        chunks = await peek(stream, limit)
        if stream.connection in relay.host.all_connections():
            carried.extend(b"".join(chunks))
        return chunks

    monkeypatch.setattr(Stream, "peek", spying_peek)
    source = await make_core(relay=(relay.string,), **PRIVATE)
    guest = await make_core([circuit_to(source)], listen=(), **PRIVATE)
    await source.store.cache(blocks := some_blocks(3))
    assert (await fetch_all(guest, blocks)).relayed == {str(source.host.id)}

    assert len(carried) > 3 * len(blocks[0].data)
    secrets = blocks[0].data[:32], blocks[0].cid.multihash, b"/noise", PRIVATE["swarm_key"]
    assert [secret for secret in secrets if secret in carried] == []
    assert source.host.connection(relay.host.id) is guest.host.connection(relay.host.id) is None
    seen = relay.host.connection(source.host.id)
    assert seen.listen_addrs == ()
    assert {it for it in seen.protocols if "/ipfs/id" not in it} == {
        "/ipfs/ping/1.0.0",
        STOP_PROTOCOL,
    }
    with pytest.raises(StreamError), seen.open_stream(message.PROTOCOL) as stream:
        await stream.read_exactly(1)


async def test_an_invite_leads_to_the_inviter_and_gives_no_other_use(relay, make_core):
    source = await make_core(relay=(relay.string,), **PRIVATE)
    word = invite.encode(PRIVATE["swarm_key"], source.host.id, source.host.own_addrs["relayed"])
    [circuit] = invite.decode(word).addrs
    holder = await make_core([circuit], relay=(circuit.partition("/p2p-circuit")[0],), **PRIVATE)
    assert holder.host.connection(source.host.id).relayed
    assert "takes no reservation from this node" in problem_of(holder)
    stranger = await make_core(swarm_key=bytes(32))
    with pytest.raises(Unreachable, match="lets only members of its private swarm call"):
        await stranger.host.connect_address(Multiaddr.parse(circuit))


async def test_its_string_outlives_a_restart_until_the_token_is_deleted(tmp_path, make_core):
    async with open_relay(tmp_path, ON_LOOPBACK) as first:
        same_port = Settings(listen=(str(first.host.addrs[0]),))
        node = await make_core(relay=(first.string,), **PRIVATE)
    await until(lambda: problem_of(node))
    async with open_relay(tmp_path, same_port) as second:
        assert second.string == first.string
        await until(lambda: not problem_of(node))
    (tmp_path / TOKEN_FILE).unlink()
    async with open_relay(tmp_path, same_port) as third:
        assert (third.string != first.string, third.host.id) == (True, first.host.id)
        await until(lambda: "does not accept this relay string" in problem_of(node))


async def test_python_runs_a_relay_until_it_is_cancelled(tmp_path):
    strings = asyncio.Queue()
    async with shoal.Node(tmp_path / "server") as server:
        with pytest.warns(shoal.errors.ShoalWarning, match="this machine only"):
            relaying = asyncio.create_task(server.relay(strings.put_nowait, listen=[LOOPBACK]))
            string = await strings.get()
        source = shoal.Node(tmp_path / "a", listen=[LOOPBACK], relay=[string], hole_punching=False)
        async with source, shoal.Node(tmp_path / "b", hole_punching=False) as node:
            await node.connect(source.addrs[-1])
            assert {it.id: it.relayed for it in await node.peers()}[source.id]
            relaying.cancel()
            await asyncio.wait([relaying])
            while await node.peers():
                await asyncio.sleep(0.005)


async def test_each_wrong_string_gets_its_own_message_which_keeps_the_secret(relay, tmp_path):
    an_invite = invite.encode(bytes(32), relay.host.id, relay.host.addrs)
    for text, words in {
        relay.string[:-3]: "cut short or mistyped",
        an_invite: "an invite, which goes with --join",
        "relay.example.com:4002": "not a relay's string",
        str(relay.host.addrs[0]): "needs a TCP port and /p2p/ID",
    }.items():
        with pytest.raises(InvalidInput, match=words) as caught:
            load_config(tmp_path, {"relay": [text]})
        assert relay.string[11:21] not in str(caught.value)
    with pytest.raises(InvalidInput, match="a relay's string, which goes with --relay"):
        invite.decode(relay.string)
    assert relay_string.decode(f"'{relay.string.upper()}'\n") == relay_string.decode(relay.string)
    assert relay.string not in str(load_config(tmp_path, {"relay": relay.string}).describe())


async def test_a_private_repo_remembers_its_relays_until_told_otherwise(relay, tmp_path):
    async def relays_with(**settings):
        async with shoal.Node(tmp_path / "repo", listen=[LOOPBACK], **settings) as node:
            return sum("/p2p-circuit" in addr for addr in node.addrs)

    pasted = f"{relay.string[:40]}\n{relay.string[40:].upper()}."
    assert await relays_with(private=True, relay=[pasted]) == 1
    assert await relays_with() == 1
    assert (tmp_path / "repo/swarm.relays").stat().st_mode & 0o777 == 0o600
    assert await relays_with(relay=["none"]) == 0
    assert await relays_with() == 0


@pytest.mark.parametrize("address", ["/ip4/11.0.0.2", "/ip4/0.0.0.0/tcp/1", "/ip4/11.0.0.2/tcp/0"])
async def test_it_refuses_to_announce_what_nobody_could_dial(tmp_path, address):
    with pytest.raises(InvalidInput, match="nobody could dial it"):
        async with open_relay(tmp_path, Settings(listen=(LOOPBACK,), announce=(address,))):
            pass


def test_a_limit_without_its_unit_is_refused(tmp_path):
    with pytest.raises(InvalidInput, match="Add a unit"):
        load_config(tmp_path, {"relay_limit": "20"})


async def test_share_takes_the_relay_from_the_environment_and_a_guest_does_not(
    relay, tmp_path, monkeypatch
):
    monkeypatch.setenv("SHOAL_RELAY", relay.string)
    word = invite.encode(bytes(32), relay.host.id, relay.host.addrs)
    assert load_config(tmp_path, {"private": True}, guest=True).settings.relay == (relay.string,)
    assert load_config(tmp_path, {"join": word}, guest=True).settings.relay == ()
