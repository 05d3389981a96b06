"""`/metrics`, for Prometheus."""

from collections.abc import Iterable, Mapping
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from shoal._operations.health import ShowStatus
from shoal._operations.runner import Runner

_GAUGES = {
    "used_bytes": "Disk that the store takes.",
    "quota_bytes": "The quota, if one is set.",
    "blocks": "Stored blocks.",
    "pins": "Pins.",
    "peers": "Connected peers.",
    "members": "Members of the private swarm, if the node is in one.",
    "relayed_peers": "Peers that are connected only through a relay.",
    "relay_circuits": "Circuits that this node carries for others.",
    "transfers": "Reads and fetches under way.",
    "announce_backlog": "CIDs that wait to be announced.",
    "routing_peers": "Peers in the routing tables.",
    "provider_records": "Provider records held for others.",
    "budget_used_bytes": "Memory that transfers have taken from the budget.",
    "tasks": "Tasks on the event loop.",
}
_COUNTERS = {
    "sent_bytes": "Block payloads sent.",
    "received_bytes": "Block payloads received.",
    "relayed_bytes": "Bytes relayed for others.",
    "corrupt_blocks": "Stored blocks that failed their hash and were dropped.",
    "dht_lookups": "DHT lookups.",
    "dht_queries": "Queries that lookups sent.",
    "dht_failed_queries": "Queries that got no good answer.",
}


class _Snapshot:
    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values

    def collect(self) -> Iterable[Metric]:
        for family, helps in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS)):
            for name, text in helps.items():
                if (value := self._values[name]) is not None:
                    yield family(f"shoal_{name}", text, value=value)
        yield from ProcessCollector(registry=None).collect()


async def metrics(runner: Runner) -> web.Response:
    routing = runner.core.routing
    tables = routing.table()
    values = {
        **await runner.perform(ShowStatus()),
        "routing_peers": sum(len(bucket) for table in tables for bucket in table.buckets),
        "provider_records": sum(table.provider_records for table in tables),
        "budget_used_bytes": runner.core.budget.used,
        "dht_lookups": routing.stats.lookups,
        "dht_queries": routing.stats.queries,
        "dht_failed_queries": routing.stats.failed_queries,
    }
    body = generate_latest(_Snapshot(values))
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})
