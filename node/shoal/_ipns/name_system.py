"""Resolves IPNS names and DNSLink domains to paths, and caches the IPNS records."""

import asyncio
from typing import NamedTuple

from shoal._defaults import SELF, TIMEOUT_SECONDS
from shoal._errors import Unanswered
from shoal._ipns.keychain import Keychain
from shoal._ipns.publisher import LIFETIME_SECONDS, TTL_SECONDS, IpnsPublisher, PublishedRecord
from shoal._net import Host
from shoal._net.dns import Resolver
from shoal._routing.routing import Routing
from shoal._routing.search_report import SearchReport
from shoal._runtime import Environment, now, put_bounded
from shoal._runtime.events import Warn
from shoal._settings import Settings
from shoal._store.interface import State
from shoal.errors import InvalidInput, NotFound, Stalled, Unreachable
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid
from shoal_protocol.names import ipns
from shoal_protocol.names.ipns import IpnsRecord
from shoal_protocol.names.path import NamePath, dnslink_in
from shoal_protocol.wire import PeerId

MAX_HOPS = 32
MAX_CACHED_RECORDS = 1024


class Resolved(NamedTuple):
    path: str
    ttl: float
    """For how many seconds the path may be cached: the shortest TTL of the names followed."""


class _Cached(NamedTuple):
    record: IpnsRecord
    cached_at: float


class NameSystem:
    """Publishes and resolves names. The lookups share these options:

    - `local`: do not use the network.
    - `fresh`: ask the network even if the cached record is within its TTL.
    - `warn`: called with a sentence for each record that no peer could confirm.
    """

    def __init__(
        self, host: Host, routing: Routing, state: State, settings: Settings, env: Environment
    ) -> None:
        self.keys = Keychain(host.key, state, env)
        self._host, self._routing, self._settings, self._env = host, routing, settings, env
        self._publisher = IpnsPublisher(routing, self.keys, state, env)
        self._dns = Resolver(settings.dns_servers)
        # A record stays here past its TTL, so that a peer with an older record cannot roll
        # the name back.
        self._cache: dict[PeerId, _Cached] = {}
        routing.validators[b"ipns"] = ipns.RecordValidator(env.wall_time)
        routing.validators[b"pk"] = ipns.KeyValidator()

    async def start(self) -> None:
        self._publisher.start(waits_for_peers=bool(self._settings.bootstrap))

    async def close(self) -> None:
        await self._publisher.close()

    async def publish(
        self,
        value: str,
        key: str = SELF,
        *,
        lifetime: float = LIFETIME_SECONDS,
        ttl: float = TTL_SECONDS,
        timeout: float = TIMEOUT_SECONDS,
    ) -> PublishedRecord:
        """Point the name of `key` at `value`. Returns once peers hold the record.

        A node without bootstrap peers returns after one attempt, even if no peer took it.
        """
        path, signer = _parse(value, "ipfs"), await self.keys.get(key)
        if path.root == signer.peer_id:
            raise InvalidInput(f"{path} is this key's own name, and cannot point at itself")
        try:
            return await self._publisher.publish(signer, path, lifetime, ttl, timeout)
        finally:
            self._cache.pop(signer.peer_id, None)

    async def lookup(
        self,
        name: str,
        timeout: float = TIMEOUT_SECONDS,
        *,
        local: bool = False,
        fresh: bool = False,
        warn: Warn | None = None,
        recursive: bool = True,
    ) -> Resolved:
        """Follow a name to an /ipfs/ path or, unless `recursive`, to the next name."""
        path = start = _parse(name, "ipns")
        ttls: list[float] = []
        deadline = now() + timeout
        while not isinstance(path.root, Cid) and (recursive or not ttls):
            if len(ttls) == MAX_HOPS:
                raise NotFound(f"{start} leads through over {MAX_HOPS} names; is it a loop?")
            if isinstance(path.root, PeerId):
                record = await self._find_record(path.root, deadline - now(), local, fresh, warn)
                target, ttl = self._follow_record(path.root, record)
            else:
                target, ttl = await self._follow_domain(path.root, deadline - now(), local)
            path = target.below(path.rest) if path.rest else target
            ttls.append(ttl)
        return Resolved(str(path), min(ttls, default=0.0))

    async def get_record(self, name: PeerId, *, local: bool = False) -> IpnsRecord:
        return await self._find_record(name, TIMEOUT_SECONDS, local, fresh=False, warn=None)

    async def put_record(self, name: PeerId, data: bytes, timeout: float = TIMEOUT_SECONDS) -> None:
        """Send a record that was signed elsewhere to the DHT. This node does not republish it."""
        try:
            record = ipns.verify(name, data, self._env.wall_time())
        except FormatError as error:
            raise InvalidInput(f"the IPNS record is refused: {error}") from None
        known = self._best_known(name)
        if known is not None and known > record:
            raise InvalidInput(
                f"the IPNS record is refused: a newer one, of sequence {known.sequence}, is known"
            )
        self._remember(name, record)
        try:
            async with asyncio.timeout(timeout):
                holders = await self._routing.put_value(ipns.routing_key(name), data)
        except TimeoutError:
            raise Stalled(f"peers did not confirm the record within {timeout:g} s") from None
        if not holders and self._routing.expects_peers:
            raise Stalled(
                "no peer took the record: none answered, or they hold a newer one. "
                "Only this node has it, so send it again later"
            )

    def _follow_record(self, name: PeerId, record: IpnsRecord) -> tuple[NamePath, float]:
        try:
            target = NamePath.parse(record.value)
        except FormatError as error:
            raise NotFound(f"{NamePath(name)} does not point at content: {error}") from None
        return target, max(0.0, min(record.ttl, record.expires - self._env.wall_time()))

    async def _follow_domain(
        self, domain: str, timeout: float, local: bool
    ) -> tuple[NamePath, float]:
        if local:
            raise NotFound(f"{domain} is a DNSLink, and this request may not use the network")
        try:
            async with asyncio.timeout(timeout):
                answer = await self._dns.txt(f"_dnslink.{domain}")
        except TimeoutError:
            raise Stalled(f"DNS did not answer about {domain} in time") from None
        except Unreachable as error:
            raise Stalled(str(error)) from None
        if target := dnslink_in(answer.texts):
            return target, answer.ttl
        raise NotFound(
            f"{domain} has no DNSLink. It needs a TXT record at _dnslink.{domain} "
            "that reads dnslink=/ipfs/CID"
        )

    async def _find_record(
        self, name: PeerId, timeout: float, local: bool, fresh: bool, warn: Warn | None
    ) -> IpnsRecord:
        known, cached = self._best_known(name), self._cache.get(name)
        if known and cached and not fresh and now() - cached.cached_at < known.ttl:
            return known
        own = await self._publisher.own_record(name)
        found, why_unanswered = (None, "") if local else await self._search(name, timeout)
        record = max(filter(None, (known, own, found)), default=None)
        if record is None:
            absent = f"no record of {NamePath(name)} was found"
            if local:
                raise NotFound(f"{absent}: this node has none")
            if why_unanswered:
                kind = Unanswered if self._routing.expects_peers else NotFound
                raise kind(f"{absent}, though there may be one: {why_unanswered}")
            raise NotFound(
                f"{absent}: it was never published, or has expired while its publisher was away"
            )
        if warn and why_unanswered and own is None:
            warn(
                f"this is the last record of {NamePath(name)} that this node saw, and "
                f"there may be a newer one: {why_unanswered}."
            )
        if not local:
            self._remember(name, record)
        return record

    async def _search(self, name: PeerId, timeout: float) -> tuple[IpnsRecord | None, str]:
        """Return the best record in the DHT, and why no peer answered ("" if one did)."""
        routing, key, report = self._routing, ipns.routing_key(name), SearchReport()
        try:
            async with asyncio.timeout(timeout):
                found = await routing.get_value(key, report)
        except TimeoutError:
            return None, "peers did not answer in time. Try a longer timeout"
        record = None if found is None else ipns.authenticate(name, found)
        if report.answered:
            return record, ""
        if not self._host.connections():
            return record, "this node has no peers. Connect it to one, or give it a bootstrap peer"
        return record, "none of this node's peers answered the lookup. Try again later"

    def _best_known(self, name: PeerId) -> IpnsRecord | None:
        """The best unexpired record that is in our cache, or that we store as a DHT server."""
        known = [self._cache[name].record] if name in self._cache else []
        if held := self._routing.local_value(ipns.routing_key(name)):
            known.append(ipns.authenticate(name, held))
        wall_time = self._env.wall_time()
        return max((record for record in known if record.expires > wall_time), default=None)

    def _remember(self, name: PeerId, record: IpnsRecord) -> None:
        record = max(record, self._best_known(name) or record)
        put_bounded(self._cache, name, _Cached(record, now()), MAX_CACHED_RECORDS)


def _parse(text: str, default: str) -> NamePath:
    try:
        return NamePath.parse(text, default)
    except FormatError as error:
        raise InvalidInput(str(error)) from None
