"""Small fleets, for tests of the decisions about copies."""

import asyncio

from shoal_protocol.membership.profiles import NO_OFFER, Offer
from shoal_protocol.replication.roots import CopyState
from shoal_simnet._fleet.fleet import Fleet
from shoal_simnet._scenarios.copies import POLICY

MB = 10**6
MINUTE = 60.0
HOUR = 3600.0
DAY = 24 * HOUR
ROOMY = 10**12


async def fleet_of(sim, *offers):
    """A fleet, its one machine that offers nothing, and its holders. An offer may be a size."""
    fleet = Fleet(POLICY, sim.random)
    laptop = fleet.join(NO_OFFER)
    holders = [fleet.join(it if isinstance(it, Offer) else Offer(it)) for it in offers]
    await asyncio.sleep(10)
    return fleet, laptop, holders


async def placed(fleet, author, count=1, wanted=3, size=MB):
    keys = fleet.add(author, [(size, wanted)] * count)
    await asyncio.sleep(5 * MINUTE)
    return keys


def holders_of(fleet, key):
    return [it for it in fleet.machines.values() if key in it.pinned]


def counts(fleet, keys):
    return {len(holders_of(fleet, key)) for key in keys}


def state_of(machine, key):
    root = machine.replica.view.roots.by_key.get(key)
    return root.state_at(1) if root else CopyState.NONE
