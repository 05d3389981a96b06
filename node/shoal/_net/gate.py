"""Refusing peers by their ID: libp2p's connection gater.

The host asks before it dials a peer, and again after every handshake, in either direction and
on every transport. So a refused peer never gets to open a stream.
"""

from collections.abc import Callable

from shoal.errors import Unreachable
from shoal_protocol.wire import PeerId


class Gate:
    def __init__(self) -> None:
        self.rules: list[Callable[[PeerId], str | None]] = []
        """Each rule returns its reason to refuse a peer, or None. If a rule starts to refuse a peer
        that may be connected already, call `Host.enforce_gate`."""

    def check(self, peer: PeerId) -> None:
        """Raises Unreachable if a rule refuses the peer."""
        for rule in self.rules:
            if reason := rule(peer):
                raise Unreachable(f"this node refuses {peer}: {reason}")
