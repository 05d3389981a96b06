"""A mapping by PCP. The router picks another external port if the suggested one is taken."""

from shoal._nat.port_mapping.client import (
    MappingTarget,
    NoExternalAddress,
    PortLease,
    RouterRefused,
    RouterSilent,
)
from shoal._nat.port_mapping.datagrams import PROBE_WAITS_SECONDS, ask
from shoal_protocol.wire import pcp


class PcpClient:
    name = "PCP"

    def __init__(self, target: MappingTarget, secret: bytes) -> None:
        """The router lets only the holder of a mapping's nonce change it. So `secret` must be
        the same after a restart, or a crash would lock the node out until the lease ends."""
        self._target = target
        self._nonce = secret[: pcp.NONCE_BYTES]
        self._external_port = target.local_port

    async def probe(self) -> None:
        request = pcp.encode_announce(self._target.local_ip)
        result = await ask(
            self._target, pcp.PORT, request, pcp.decode_announce, PROBE_WAITS_SECONDS
        )
        if result == pcp.UNSUPPORTED_VERSION:
            raise RouterSilent

    async def map(self, seconds: int) -> PortLease:
        granted = await self._request(self._external_port, seconds)
        self._external_port = granted.external_port
        return PortLease(granted.external_ip, granted.external_port, granted.lifetime_seconds)

    async def unmap(self) -> None:
        await self._request(0, 0)

    async def _request(self, external_port: int, seconds: int) -> pcp.PcpMapResponse:
        _, local_ip, local_port = self._target
        response = await ask(
            self._target,
            pcp.PORT,
            pcp.encode_map(local_ip, self._nonce, local_port, external_port, seconds),
            lambda data: pcp.decode_map(data, self._nonce, local_port),
        )
        if response.result == pcp.UNSUPPORTED_VERSION:
            raise RouterSilent
        if response.result == pcp.NETWORK_FAILURE:
            raise NoExternalAddress
        if response.result != pcp.SUCCESS:
            raise RouterRefused(pcp.REFUSALS.get(response.result, f"error {response.result}"))
        return response
