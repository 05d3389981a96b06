"""Running a relay that holds no swarm key."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, NoReturn, TypedDict

from shoal._operations.operation import Operation

if TYPE_CHECKING:
    from pathlib import Path

    from shoal._operations.call import Call

RELAY_LISTEN = "/ip4/0.0.0.0/tcp/4002"
"""Not the daemon's port, so that both can run on one machine."""


class RelayInfo(TypedDict):
    relay: str
    """The string for `--relay`. It holds a secret."""
    peer_id: str
    addrs: list[str]
    warnings: list[str]


class RunRelay(Operation[RelayInfo, RelayInfo], name="relay"):
    """Streams one item, once the relay is ready, and never returns.

    The relay is a host of its own. It shares nothing with the node but the repo's folder.
    """

    listen: Sequence[str] = ()
    announce: Sequence[str] = ()
    limit: int | str | None = None
    circuits: int | None = None

    @property
    def is_lasting(self) -> bool:
        return True

    async def run(self, call: "Call[RelayInfo]") -> RelayInfo:
        await self.serve(call.node.config.repo, call.emit)

    async def serve(
        self, repo: "Path", on_ready: Callable[[RelayInfo], Awaitable[None]]
    ) -> NoReturn:
        """It needs no node, so the command calls this itself, and leaves the repo unlocked."""
        import asyncio

        from shoal._config.load import load_relay_settings
        from shoal._nat.standalone_relay import open_relay
        from shoal._net.isolation import loopback_only

        flags = {
            "listen": self.listen or [RELAY_LISTEN],
            "announce": self.announce,
            "relay_limit": self.limit,
            "relay_circuits": self.circuits,
        }
        async with open_relay(repo, load_relay_settings(repo, flags)) as (host, string):
            warnings = []
            if loopback_only(host):
                warnings.append("this relay works on this machine only: it has no other address.")
            elif not any(addr.is_public for addr in host.addrs):
                warnings.append(
                    "this relay has no public address, so only its own network can reach it. "
                    "If the internet can, as on most cloud servers, give that address with "
                    "--announce."
                )
            addrs = [str(addr.with_peer(host.id)) for addr in host.addrs]
            await on_ready(
                {"relay": string, "peer_id": str(host.id), "addrs": addrs, "warnings": warnings}
            )
            while True:
                await asyncio.Event().wait()
