"""Private swarms of simulated nodes, with named members."""

import asyncio
from types import SimpleNamespace

from shoal._operations.call import Call
from shoal._operations.types import Streams
from shoal._progress import ProgressState
from shoal.errors import Unreachable
from shoal_simnet._sim.private_swarm import join, make_invite, membership_of
from tests.support.rosters import SWARM_KEY


async def named_swarm(sim, *names, **options):
    """The first founds it and invites the others. All are connected, and have one roster."""
    first = await sim.start_node(swarm_key=SWARM_KEY, name=names[0], **options)
    word = await make_invite(first)
    nodes = [first, *[await join(sim, word, name=name, **options) for name in names[1:]]]
    for node in nodes:
        await membership_of(node).call_on_members(5)
    await asyncio.sleep(2)
    return nodes


async def perform(node, request):
    """An operation's result, with its warnings as one text."""
    call = Call(SimpleNamespace(core=node.core), Streams(), ProgressState())
    result = await request.run(call)
    return {**result, "warnings": " ".join([*result.get("warnings", ()), *call.warnings])}


def names_at(node):
    members = membership_of(node).roster.members
    return sorted(node.core.host.name_of(peer) or str(peer) for peer in members)


async def refusal(caller, callee):
    """Why a new connection fails, or None if it works."""
    caller.core.host.disconnect(callee.id, "to call again")
    await asyncio.sleep(0.1)
    try:
        await caller.core.host.connect_address(callee.addr)
        await caller.core.host.ping(callee.id)
    except Unreachable as error:
        return str(error)
    return None


async def show_roster(thief, roster, member):
    """The thief offers one member a roster of its own making, and takes nothing in return."""
    membership = membership_of(thief)

    async def ignore(*_):
        pass

    await membership._gossip.close()
    membership.store.merge, membership.store.roster = ignore, roster
    await thief.core.host.connect_address(member.addr)
    await membership._gossip.exchange(member.id)
