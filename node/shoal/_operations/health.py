"""How the node is doing."""

import asyncio
from dataclasses import asdict

from shoal._http.control.wire import Document
from shoal._operations.call import Call
from shoal._operations.checks import examine
from shoal._operations.table import operation
from shoal._runtime.progress import ProgressState

MAX_SHOWN_TRANSFERS = 12


@operation("status")
async def status(call: Call) -> Document:
    station, core = call.station, call.core
    return {
        **station.identity(),
        "repo": str(station.config.repo),
        "daemon": station.control is not None,
        "uptime": asyncio.get_running_loop().time() - station.started,
        "private": core.settings.swarm_key is not None,
        "public": core.settings.public,
        "reachability": core.autonat.status,
        "peers": len({connection.peer for connection in core.host.connections()}),
        **asdict(await core.store.usage()),
        "sent_bytes": core.exchange.sent_bytes,
        "received_bytes": core.exchange.received_bytes,
        "transfers": len(core.transfers),
        "announce_backlog": core.routing.backlog,
        "tasks": len(asyncio.all_tasks()),
    }


@operation("transfers")
async def transfers(call: Call) -> Document:
    """Fetches under way, then the last few that ended. `sources` maps their first blocks."""
    active = [p for p in call.core.transfers if p.fetched_bytes or p.waiting_for]
    shown = [
        *(_transfer(progress, True) for progress in active[:MAX_SHOWN_TRANSFERS]),
        *(_transfer(progress, False) for progress in call.station.fetched),
    ]
    return {"transfers": shown, "active": len(active)}


@operation("routing")
async def routing(call: Call) -> Document:
    """`buckets[n]` has the peers whose keys share n leading bits with ours."""
    return {
        "tables": [
            {
                "name": table.name,
                "serving": table.serving,
                "buckets": [[str(peer.id) for peer in bucket] for bucket in table.buckets],
                "provider_records": table.provider_records,
                "values": table.values,
            }
            for table in call.core.routing.table()
        ]
    }


@operation("config")
async def config(call: Call) -> Document:
    return call.station.config.describe()


@operation("doctor")
async def doctor(call: Call) -> Document:
    checks = await examine(call.station)
    return {
        "ok": all(check.status != "fail" for check in checks),
        "checks": [check._asdict() for check in checks],
    }


def _transfer(progress: ProgressState, active: bool) -> Document:
    # A number for each block and a legend, since a peer ID for each would be 50 times larger.
    legend = {source: number for number, source in enumerate(dict.fromkeys(progress.sources))}
    return {
        **vars(progress),
        "peers": dict(progress.peers),
        "sources": [legend[source] for source in progress.sources],
        "legend": list(legend),
        "id": id(progress),
        "active": active,
    }
