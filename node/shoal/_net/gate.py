"""Refusing peers: libp2p's connection gater.

The host asks the gate before it dials a peer, and again after every handshake, in either direction
and on every transport. So a refused peer never gets to open a stream.
"""

from collections.abc import Callable
from typing import Protocol

from shoal._net.transport import Channel
from shoal.errors import Unreachable
from shoal_protocol.wire import PeerId


class NotAdmitted(Unreachable):
    """One end refuses the other for who it is."""


class Screen(Protocol):
    """A check for which a peer's ID may not be enough: the peer can show an invite first."""

    async def examine(self, channel: Channel, *, outbound: bool) -> PeerId | None:
        """Returns None if the two ends admit each other, and otherwise raises Unreachable.

        A caller may instead be admitted only to be relayed to its inviter. Then this returns the
        inviter's ID.
        """

    async def ask_for_relay(self, channel: Channel) -> None:
        """The other end of that case. Raises Unreachable."""

    def is_invited_by(self, peer: PeerId) -> bool:
        """Whether this node has an invite of that peer's to show."""

    def is_member(self, peer: PeerId) -> bool:
        """False for a guest, too."""

    def refusal(self, peer: PeerId) -> str | None:
        """Why a peer that has been examined may not be connected now."""


class Gate:
    def __init__(self) -> None:
        self.rules: list[Callable[[PeerId], str | None]] = []
        """Each rule returns its reason to refuse a peer, or None. If a rule, or the screen, starts
        to refuse a peer that may be connected already, call `Host.enforce_gate`."""
        self.screen: Screen | None = None

    def refuses(self, peer: PeerId) -> bool:
        """Whether the peer may not even be dialled."""
        return any(rule(peer) for rule in self.rules)

    def distrusts(self, peer: PeerId) -> bool:
        """Whether the peer is outside the private swarm. What it signs then counts for nothing."""
        return self.screen is not None and not self.screen.is_member(peer)

    def check(self, peer: PeerId) -> None:
        """Raises Unreachable if a rule refuses the peer."""
        for rule in self.rules:
            if reason := rule(peer):
                raise NotAdmitted(f"this node refuses {peer}: {reason}")

    def check_examined(self, peer: PeerId) -> None:
        """As `check`, for a peer that is about to have a connection, or has one."""
        self.check(peer)
        if self.screen and (reason := self.screen.refusal(peer)):
            raise NotAdmitted(f"this node refuses {peer}: {reason}")
