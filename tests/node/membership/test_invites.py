"""One-time and expiring invites, guests, and joining through a member that relays."""

import asyncio
from dataclasses import replace

import pytest

from shoal._membership.invitations import MAX_UNUSED, PASS_SECONDS
from shoal._net.isolation import no_peers
from shoal._operations.invites import MakeInvite, RevokeInvites
from shoal.errors import InvalidInput, NoSpace, Unreachable
from shoal_protocol.wire.relay import HOP_PROTOCOL, ConnectRequest, HopAnswer, RelayStatus
from shoal_simnet._sim.private_swarm import give_invite, join, make_invite, membership_of
from shoal_simnet._sim.simulation import DAY_SECONDS
from tests.support.homes import relays_of
from tests.support.members import named_swarm, names_at, perform, refusal
from tests.support.rosters import SWARM_KEY
from tests.support.swarms import simulated


@pytest.mark.parametrize("guests", [0, 2, 4])
@simulated
async def test_a_one_time_invite_admits_one_of_four_that_try_at_once(sim, guests):
    [server] = await named_swarm(sim, "server")
    word = await make_invite(server, once=True)
    tries = [join(sim, word, as_guest=n < guests) for n in range(4)]
    outcomes = await asyncio.gather(*tries, return_exceptions=True)
    errors = [str(each) for each in outcomes if isinstance(each, InvalidInput)]
    assert len(errors) == 3 and all("used already" in error for error in errors)
    await server.crash()
    await server.restart()
    with pytest.raises(InvalidInput, match="used already"):
        await join(sim, word)


@simulated
async def test_an_invite_expires_by_its_makers_clock_and_its_members_stay(sim):
    [server] = await named_swarm(sim, "server")
    word = await make_invite(server, lifetime=600)
    ahead = give_invite(sim.add_node(name="ahead"), word)
    ahead.env.clock_offset = DAY_SECONDS
    await ahead.start()
    await asyncio.sleep(601)
    for as_guest in (False, True):
        with pytest.raises(InvalidInput, match="has expired"):
            await join(sim, word, as_guest=as_guest)
    await ahead.restart()  # Still with `--join`, as a service would be.
    assert await refusal(ahead, server) is None


@simulated
async def test_the_first_limited_invite_says_what_changes_and_ends_no_other_invite(sim):
    server, _ = await named_swarm(sim, "server", "gpu")
    plain = await make_invite(server)
    made = await perform(server, MakeInvite(once=True))
    assert "only its members: server, gpu." in made["warnings"]
    assert "only its members" not in (await perform(server, MakeInvite(once=True)))["warnings"]
    await join(sim, plain, name="late")
    stranger = await sim.start_node(swarm_key=SWARM_KEY)
    assert f"shoal members add {stranger.id}" in await refusal(stranger, server)
    assert names_at(server) == ["gpu", "late", "server"]


@simulated
async def test_a_guest_reaches_every_member_is_not_listed_and_goes_with_the_invites(sim):
    server, gpu = await named_swarm(sim, "server", "gpu")
    gpu.env.clock_offset = DAY_SECONDS
    word = await make_invite(server, lifetime=3600)
    guest = await join(sim, word, as_guest=True)
    assert await refusal(guest, gpu) is None
    assert names_at(server) == names_at(gpu) == ["gpu", "server"]
    assert gpu.core.host.gate.distrusts(guest.id)
    with pytest.raises(InvalidInput, match="only a guest"):
        await perform(guest, RevokeInvites())
    await perform(gpu, RevokeInvites())
    await asyncio.sleep(1)
    assert not guest.core.host.connections()
    assert await refusal(guest, gpu) and "no longer valid" in await refusal(guest, server)


@simulated
async def test_a_guests_pass_lapses_and_a_guest_serves_no_outsider(sim):
    [server] = await named_swarm(sim, "server")
    guest = await join(sim, await make_invite(server, lifetime=60), as_guest=True)
    assert await refusal(await sim.start_node(swarm_key=SWARM_KEY), guest)
    server.env.clock_offset = PASS_SECONDS
    await asyncio.sleep(3700)
    assert not guest.core.host.connections()
    assert "has expired" in no_peers(guest.core.host)


@simulated
async def test_a_newcomer_trusts_only_its_inviter_and_joins_when_that_returns(sim):
    [server] = await named_swarm(sim, "server")
    word = await make_invite(server, once=True)
    await server.stop()
    newcomer = await join(sim, word, name="new")
    newcomer.invite, newcomer.settings = None, replace(newcomer.settings, name=None)
    await newcomer.restart()
    impostor = await sim.start_node(swarm_key=SWARM_KEY)
    assert "has not finished joining" in await refusal(impostor, newcomer)
    await server.restart()
    await sim.until(lambda: names_at(server) == names_at(newcomer) == ["new", "server"])


@simulated
async def test_nobody_is_admitted_while_the_inviter_cannot_save(sim, monkeypatch):
    [server] = await named_swarm(sim, "server")
    word = await make_invite(server, once=True)

    async def full(*_):
        raise NoSpace("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(server.state, "save", full)
        newcomer = await join(sim, word)
        assert "cannot record" in await refusal(newcomer, server)
        assert names_at(server) == ["server"]
    assert await refusal(newcomer, server) is None


@simulated
async def test_invites_that_nobody_uses_do_not_fill_the_roster(sim):
    [server] = await named_swarm(sim, "server")
    words = [await make_invite(server, lifetime=60) for _ in range(50)]
    assert len(list(membership_of(server).roster.invitations())) == MAX_UNUSED
    await join(sim, words[0])
    await join(sim, words[-1])


@pytest.mark.parametrize("as_guest", [False, True])
@simulated
async def test_a_member_relays_an_invitee_to_its_inviter_and_gives_it_nothing_else(sim, as_guest):
    [server] = await named_swarm(sim, "server", place="public")
    word = await make_invite(server)
    inviter, other = [await join(sim, word, place="nat", nat="symmetric") for _ in range(2)]
    await sim.until(lambda: relays_of(inviter) and relays_of(other))
    word = await make_invite(inviter, once=True)
    newcomer = await join(sim, word, as_guest=as_guest, place="nat")
    assert newcomer.core.host.connection(inviter.id).relayed
    assert await refusal(newcomer, server) is None

    late = give_invite(sim.add_node(place="nat"), word)
    with pytest.raises(InvalidInput, match="used already"):
        await late.start()
    assert server.core.host.connection(late.id) is None
    carrier = await late.core.traversal._lobby.connect(server.id, [server.addr.without_peer()])
    await carrier.wait_identified()
    assert [it for it in carrier.protocols if "/id/" not in it and "ping" not in it] == [
        HOP_PROTOCOL
    ]
    with carrier.open_stream(HOP_PROTOCOL) as hop:
        await hop.write_message(ConnectRequest(other.id).encode())
        assert (
            HopAnswer.decode(await hop.read_message(4096)).status == RelayStatus.PERMISSION_DENIED
        )

    await perform(server, RevokeInvites())
    assert carrier.closed
    with pytest.raises(Unreachable, match="no longer valid"):
        await late.core.traversal._lobby.connect(server.id, [server.addr.without_peer()])
