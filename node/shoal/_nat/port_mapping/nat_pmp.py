"""A mapping by NAT-PMP. The router picks another external port if the suggested one is taken."""

from shoal._nat.port_mapping.client import (
    MappingTarget,
    NoExternalAddress,
    PortLease,
    RouterRefused,
    RouterSilent,
)
from shoal._nat.port_mapping.datagrams import PROBE_WAITS_SECONDS, REQUEST_WAITS_SECONDS, ask
from shoal_protocol.wire import nat_pmp


class NatPmpClient:
    name = "NAT-PMP"

    def __init__(self, target: MappingTarget) -> None:
        self._target = target
        self._external_port = target.local_port

    async def probe(self) -> None:
        if (await self._ask_address(PROBE_WAITS_SECONDS)).result == nat_pmp.UNSUPPORTED_VERSION:
            raise RouterSilent

    async def map(self, seconds: int) -> PortLease:
        address = await self._ask_address(REQUEST_WAITS_SECONDS)
        _require_success(address.result)
        if address.external_ip.is_unspecified:
            raise NoExternalAddress
        granted = await self._request(self._external_port, seconds)
        self._external_port = granted.external_port
        return PortLease(address.external_ip, granted.external_port, granted.lifetime_seconds)

    async def unmap(self) -> None:
        await self._request(0, 0)

    async def _ask_address(self, waits: tuple[float, ...]) -> nat_pmp.NatPmpAddressResponse:
        request = nat_pmp.ADDRESS_REQUEST
        return await ask(self._target, nat_pmp.PORT, request, nat_pmp.decode_address, waits)

    async def _request(self, external_port: int, seconds: int) -> nat_pmp.NatPmpMapResponse:
        local_port = self._target.local_port
        response = await ask(
            self._target,
            nat_pmp.PORT,
            nat_pmp.encode_map(local_port, external_port, seconds),
            lambda data: nat_pmp.decode_map(data, local_port),
        )
        _require_success(response.result)
        return response


def _require_success(result: int) -> None:
    if result == nat_pmp.UNSUPPORTED_VERSION:
        raise RouterSilent
    if result == nat_pmp.NETWORK_FAILURE:
        raise NoExternalAddress
    if result != nat_pmp.SUCCESS:
        raise RouterRefused(nat_pmp.REFUSALS.get(result, f"error {result}"))
