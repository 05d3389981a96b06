"""Tells a DHT lookup that found nothing from one that nobody answered."""

from typing import TYPE_CHECKING

from shoal.errors import NotFound

if TYPE_CHECKING:
    from shoal._node import Core


class Unanswered(NotFound):
    """No peer answered a lookup, so what it sought may well exist."""


def answered_since(core: "Core", started: float) -> bool:
    """Whether any DHT server has answered this node since `started`, by the event loop's clock."""
    tables = (member.dht.peers.table for member in core.routing.members)
    return any(entry.heard >= started for table in tables for entry in table.entries())


def expects_peers(core: "Core") -> bool:
    """False for a node that was given no peer and has met no DHT server: it is the whole swarm."""
    known = (member.dht.peers for member in core.routing.members)
    return bool(core.settings.bootstrap) or any(len(peers.table) or peers.lost for peers in known)
