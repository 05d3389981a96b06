"""How the node is doing, and stopping it."""

from typing import TYPE_CHECKING, Never, TypedDict

from shoal._operations.operation import Operation
from shoal._operations.types import CheckInfo, NodeIdentity
from shoal._operations.wishes import stop_warning
from shoal._platform.process import ProcessId, describe_process
from shoal._replication.reports import CopiesSummary

if TYPE_CHECKING:
    from shoal._config.load import ConfigReport
    from shoal._operations.call import Call


class ReservationInfo(TypedDict):
    id: str
    addr: str
    reserved: bool
    problem: str


class StatusResult(NodeIdentity):
    repo: str
    daemon: bool
    uptime: float
    private: bool
    members: int | None
    """How many the private swarm has."""
    exclusion: str
    """Why its members refuse this node, if they do."""
    public: bool
    reachability: str
    peers: int
    relayed_peers: int
    relays: list[ReservationInfo]
    """The relays that this node is reachable through, or should be."""
    relay_circuits: int
    relayed_bytes: int
    """What this node carries for others."""
    used_bytes: int
    blocks: int
    pins: int
    quota_bytes: int | None
    corrupt_blocks: int
    sent_bytes: int
    received_bytes: int
    transfers: int
    announce_backlog: int
    tasks: int
    copies: CopiesSummary | None
    """None unless a private swarm has holders or wishes."""


class ShowStatus(Operation[StatusResult, Never], name="status"):
    async def run(self, call: "Call[Never]") -> StatusResult:
        import asyncio

        node, core, usage = call.node, call.core, await call.core.store.usage()
        return {
            **node.identity(),
            "repo": str(node.config.repo),
            "daemon": node.control is not None,
            "uptime": asyncio.get_running_loop().time() - node.started,
            "private": core.settings.swarm_key is not None,
            "members": len(core.membership.roster.members) if core.membership else None,
            "exclusion": core.host.exclusion,
            "public": core.settings.public,
            "reachability": core.autonat.status,
            "peers": len(core.host.connections()),
            "relayed_peers": sum(connection.relayed for connection in core.host.connections()),
            "relays": [
                {
                    "id": str(relay.peer),
                    "addr": str(relay.addrs[0].addr),
                    "reserved": relay.held,
                    "problem": relay.problem,
                }
                for relay in core.traversal.reservations.relays
            ],
            "relay_circuits": core.traversal.server.circuits,
            "relayed_bytes": core.traversal.server.forwarder.forwarded_bytes,
            "used_bytes": usage.used_bytes,
            "blocks": usage.blocks,
            "pins": usage.pins,
            "quota_bytes": usage.quota_bytes,
            "corrupt_blocks": usage.corrupt_blocks,
            "sent_bytes": core.exchange.sent_bytes,
            "received_bytes": core.exchange.received_bytes,
            "transfers": len(core.sessions.transfers),
            "announce_backlog": core.routing.backlog,
            "tasks": len(asyncio.all_tasks()),
            "copies": await core.replication.reports.summary() if core.replication else None,
        }


class TableInfo(TypedDict):
    name: str
    serving: bool
    buckets: list[list[str]]
    """`buckets[n]` has the peers whose keys share n leading bits with ours."""
    provider_records: int
    values: int


class TablesResult(TypedDict):
    tables: list[TableInfo]


class ShowTables(Operation[TablesResult, Never], name="routing"):
    async def run(self, call: "Call[Never]") -> TablesResult:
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


class ShowConfig(Operation["ConfigReport", Never], name="config"):
    async def run(self, call: "Call[Never]") -> "ConfigReport":
        return call.node.config.describe()


class DoctorResult(TypedDict):
    ok: bool
    checks: list[CheckInfo]


class Doctor(Operation[DoctorResult, Never], name="doctor"):
    async def run(self, call: "Call[Never]") -> DoctorResult:
        from shoal._operations.doctor_checks import examine

        checks = await examine(call.node)
        return {"ok": all(check["status"] != "fail" for check in checks), "checks": checks}


class StopResult(TypedDict):
    process: ProcessId | None
    """The one that will exit, where the node is all that it runs."""


class Stop(Operation[StopResult, Never], name="stop"):
    """Returns at once."""

    async def run(self, call: "Call[Never]") -> StopResult:
        if warning := await stop_warning(call.core.replication):
            call.warnings.append(warning)
        call.node.stop_requested.set()
        return {"process": describe_process() if call.node.owns_process else None}
