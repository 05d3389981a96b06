"""Finding Shoal and Kubo nodes on the local network, by multicast DNS.

A private node keeps its identity from strangers: it announces addresses without a peer ID,
under a service name that only its swarm can derive. It listens to the common service too,
because Kubo announces itself there even in a private swarm.
"""

import asyncio
import contextlib
import logging

from zeroconf import (  # type: ignore[attr-defined]
    DNSOutgoing,
    DNSQuestion,
    DNSText,
    IPVersion,
    RecordUpdate,
    RecordUpdateListener,
    ServiceInfo,
    Zeroconf,
)
from zeroconf.asyncio import AsyncZeroconf

from shoal._net import Connection, Host
from shoal._platform.interfaces import local_addresses
from shoal._runtime import Environment, Tasks, now, woken
from shoal.errors import ShoalError
from shoal_protocol.wire import Multiaddr, mdns

NO_PEERS_QUERY_SECONDS = 30.0
"""While the node has no peer, the pause between queries doubles up to this."""
QUERY_SECONDS = 600.0
REDIAL_SECONDS = 10.0
MAX_DIALS = 256
"""The most dials within REDIAL_SECONDS, however many announcements arrive."""

_QUERY, _PTR, _INTERNET = 0, 12, 1

log = logging.getLogger("shoal.mdns")


class Mdns(RecordUpdateListener):
    """Reads TXT records directly. A service browser waits for an SRV record; Helia sends none."""

    def __init__(self, host: Host, swarm_key: bytes | None, env: Environment) -> None:
        super().__init__()
        self._host = host
        self._key = swarm_key
        self._service = mdns.private_service(self._key) if self._key else mdns.SERVICE
        self._services = tuple(dict.fromkeys([self._service, mdns.SERVICE]))
        self._label = env.secret(16).hex()
        self._dialled: dict[tuple[Multiaddr, ...], float] = {}
        self._no_peers = asyncio.Event()
        self._network_changed = asyncio.Event()
        self._tasks = Tasks()

    async def start(self) -> None:
        self._host.on_disconnected.subscribe(self._on_disconnected)
        self._host.on_network_changed.subscribe(self._network_changed.set)
        self._tasks.spawn(self._keep_running())

    async def close(self) -> None:
        await self._tasks.close()

    def async_update_records(self, zc: Zeroconf, when: float, records: list[RecordUpdate]) -> None:
        for record in (update.new for update in records):
            label, _, service = record.key.partition(".")
            about_a_peer = service in self._services and label != self._label
            if about_a_peer and isinstance(record, DNSText) and not record.is_expired(when):
                self._on_announcement(tuple(mdns.decode_txt(record.text)))

    async def _keep_running(self) -> None:
        """A responder is bound to its interfaces, so each change of address needs a new one."""
        while True:
            responding = self._tasks.spawn(self._run())
            await woken(self._network_changed, None)
            responding.cancel()
            await asyncio.wait([responding])

    async def _run(self) -> None:
        try:
            responder = _open()
        except (OSError, RuntimeError) as error:
            log.warning("mDNS is off: %s. Name a peer in `bootstrap` instead", error)
            return
        async with responder:
            zeroconf = responder.zeroconf
            await zeroconf.async_wait_for_start()
            zeroconf.async_add_listener(self, None)
            if info := self._describe():
                # The label is random, so there is no need to probe for a clash.
                await responder.async_register_service(info, cooperating_responders=True)
            await self._keep_asking(zeroconf)

    def _describe(self) -> ServiceInfo | None:
        listening = self._host.listen_addrs
        addrs = [addr for addr in listening if not addr.is_loopback] or listening
        if not addrs:
            return None
        announced = addrs if self._key else [addr.with_peer(self._host.id) for addr in addrs]
        return ServiceInfo(
            self._service,
            f"{self._label}.{self._service}",
            port=addrs[0].socket_port,
            properties=mdns.encode_txt(announced),
            server=f"{self._label}.local.",
            parsed_addresses=[str(addrs[0].ip)],
        )

    async def _keep_asking(self, zeroconf: Zeroconf) -> None:
        pause = 1.0
        while True:
            query = DNSOutgoing(_QUERY)
            for service in self._services:
                query.add_question(DNSQuestion(service, _PTR, _INTERNET))
            zeroconf.async_send(query)
            self._no_peers.clear()
            pause = min(pause, NO_PEERS_QUERY_SECONDS)
            await asyncio.sleep(pause)
            pause *= 2
            if self._host.connections():
                await woken(self._no_peers, now() + QUERY_SECONDS)

    def _on_disconnected(self, _: Connection) -> None:
        if not self._host.connections():
            self._no_peers.set()

    def _on_announcement(self, addrs: tuple[Multiaddr, ...]) -> None:
        since = now() - REDIAL_SECONDS
        self._dialled = {key: at for key, at in self._dialled.items() if at > since}
        if addrs and addrs not in self._dialled and len(self._dialled) < MAX_DIALS:
            self._dialled[addrs] = now()
            self._tasks.spawn(self._dial(_nearby(addrs)))

    async def _dial(self, addrs: list[Multiaddr]) -> None:
        host = self._host
        try:
            if addrs and (peer := addrs[0].peer_id):
                await host.connect(peer, [addr.without_peer() for addr in addrs])
            elif self._key:
                await self._dial_unnamed(addrs)
        except ShoalError as error:
            log.debug("cannot reach a peer found by mDNS: %s", error)

    async def _dial_unnamed(self, addrs: list[Multiaddr]) -> None:
        """Dial addresses that have no peer ID. The gate decides whether the peer is a member."""
        for addr in addrs[: mdns.MAX_ADDRESSES]:
            if any(addr in each.listen_addrs for each in self._host.connections()):
                return
            with contextlib.suppress(ShoalError):
                await self._host.connect_address(addr)
                return


def _open() -> AsyncZeroconf:
    """On every interface that is up, except that loopback carries no IPv6 multicast."""
    local = [each for each in local_addresses() if each.is_up]
    ipv4 = [str(each.ip) for each in local if each.ip.version == 4]
    ipv6 = {it.interface_index for it in local if it.ip.version == 6 and not it.ip.is_loopback}
    version = IPVersion.All if ipv6 else IPVersion.V4Only
    return AsyncZeroconf([*ipv4, *sorted(ipv6)], ip_version=version)


def _nearby(addrs: tuple[Multiaddr, ...]) -> list[Multiaddr]:
    """Anyone can announce anything, so only addresses that stay off the internet are dialled."""
    subnets = [each.subnet for each in local_addresses()]
    near = [each for each in addrs if not each.is_public or any(each.ip in net for net in subnets)]
    return [addr for addr in near if not addr.is_loopback] or near
