"""`/metrics`, for Prometheus."""

from collections.abc import Iterable, Mapping
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from shoal._operations.health import ShowStatus
from shoal._operations.runner import Runner
from shoal._replication.reports import CopiesSummary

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
    "copies_wanted_roots": "Roots of which the swarm wants copies.",
    "copies_short_roots": "Those with too few copies online.",
    "copies_unavailable_roots": "Those with no copy online.",
    "copies_holders": "Members that offer space.",
    "copies_holders_online": "Those that are online.",
    "copies_offer_bytes": "The space that this node offers.",
    "copies_used_bytes": "The part of it that copies take.",
    "copies_held": "Copies on this node.",
    "copies_damaged": "Those that are damaged, and not healed yet.",
    "tasks": "Tasks on the event loop.",
}
_COUNTERS = {
    "sent_bytes": "Block payloads sent.",
    "received_bytes": "Block payloads received.",
    "relayed_bytes": "Bytes relayed for others.",
    "corrupt_blocks": "Stored blocks that failed their hash and were dropped.",
    "copies_fetched_bytes": "Block payloads fetched for this node's copies.",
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
                if (value := self._values.get(name)) is not None:
                    yield family(f"shoal_{name}", text, value=value)
        if summary := self._values["copies"]:
            text = "Short roots by their cause, among the first thousand."
            causes = GaugeMetricFamily("shoal_copies_shortage_roots", text, labels=["cause"])
            for cause, count in summary["causes"].items():
                causes.add_metric([cause], count)
            yield causes
        yield from ProcessCollector(registry=None).collect()


def _of_copies(summary: CopiesSummary) -> dict[str, int]:
    here, holders = summary["here"], summary["holders"]
    return {
        "copies_wanted_roots": summary["wanted"],
        "copies_short_roots": summary["short"],
        "copies_unavailable_roots": summary["unavailable"],
        "copies_holders": len(holders),
        "copies_holders_online": sum(holder["online"] for holder in holders),
        "copies_offer_bytes": here["offer"],
        "copies_used_bytes": here["used"],
        "copies_held": here["count"],
        "copies_damaged": here["damaged"],
        "copies_fetched_bytes": here["fetched_bytes"],
    }


async def metrics(runner: Runner) -> web.Response:
    routing = runner.core.routing
    tables, status = routing.table(), await runner.perform(ShowStatus())
    values = {
        **status,
        **(_of_copies(status["copies"]) if status["copies"] else {}),
        "routing_peers": sum(len(bucket) for table in tables for bucket in table.buckets),
        "provider_records": sum(table.provider_records for table in tables),
        "budget_used_bytes": runner.core.budget.used,
        "dht_lookups": routing.stats.lookups,
        "dht_queries": routing.stats.queries,
        "dht_failed_queries": routing.stats.failed_queries,
    }
    body = generate_latest(_Snapshot(values))
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})
