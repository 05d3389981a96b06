"""Everything that can be set on a node, with its default. Sizes are bytes, times seconds."""

from dataclasses import dataclass
from typing import Literal

MIB = 1024 * 1024
GIB = 1024 * MIB
HOUR = 3600.0
DAY = 24 * HOUR


@dataclass(frozen=True, kw_only=True)
class Settings:
    # Network
    listen: tuple[str, ...] = ()
    """Multiaddrs. The daemon and `Node` fill in their defaults; empty means dial only."""
    announce: tuple[str, ...] = ()
    """Further addresses to tell peers, such as a forwarded port."""
    bootstrap: tuple[str, ...] = ()
    mdns: bool = False
    public: bool = False
    swarm_key: bytes | None = None
    """The 32-byte key of a private swarm."""
    name: str | None = None
    """The machine's name among a private swarm's members. Unset, the last one stays; at first
    that is its host name."""
    relay: tuple[str, ...] = ()
    """Relays to be reachable through: strings from `shoal relay`, or multiaddrs with /p2p/ID."""
    relay_for_others: bool = True
    """Whether to relay in a private swarm, or on the public network."""
    relay_limit: int | None = None
    """The rate at which others' bytes are relayed, over all circuits."""
    relay_circuits: int = 512
    hole_punching: bool = True
    """Whether a relayed connection is replaced by a direct one where possible."""
    port_mapping: bool = False
    """Whether to ask the router, by PCP, NAT-PMP or UPnP, to forward the listening port."""
    dht: Literal["auto", "client", "server"] = "auto"
    provide: Literal["roots", "entries", "blocks"] = "roots"
    dns_servers: tuple[str, ...] = ()
    """HOST[:PORT] of resolvers for DNSLink and /dnsaddr; empty means the system's."""
    gateways: tuple[str, ...] = ()
    """URLs of trustless gateways to fetch from."""
    routers: tuple[str, ...] = ()
    """URLs of /routing/v1 servers to ask for providers."""
    upload_limit: int | None = None
    download_limit: int | None = None
    compression: bool = True
    """Whether blocks may be compressed on a slow line, in either direction."""
    max_connections: int = 600
    memory_budget: int = 96 * MIB

    # Store
    quota: int | None = None
    cache_limit: int = 10 * GIB
    """Caps unpinned content where no quota is set."""
    write_once_above: int = 64 * MIB
    """A plain `get` of more than this is not copied into the cache, which points to its output."""
    disk_reserve: int | None = None
    """Free disk to leave alone. Unset, it is 512 MiB, or a sixteenth of a smaller disk."""

    # Copies, in a private swarm
    offer: int | None = None
    """The space that this member gives to the swarm's copies. Unset, the last offer stays."""
    zone: str | None = None
    """Copies are spread over zones, such as sites or rooms. Unset, the last one stays."""
    repair_after: float = 12 * HOUR
    """A holder's copies are replaced once it has been away for so long."""
    repair_limit: int | None = 50 * MIB
    """The rate at which this node fetches the copies that it repairs or moves."""
    scrub_every: float = 30 * DAY
    keep_withdrawn: float = 7 * DAY

    # Defaults for adding
    hash: str | None = None
    chunk_size: int | None = None

    # Gateway
    http: str = "127.0.0.1:9000"
    http_hosts: tuple[str, ...] = ()
    """Further host names that the gateway answers to; *.NAME also gives each site a subdomain."""
    http_sites: tuple[str, ...] = ()
    """Host names that the gateway serves as web sites, each from its own DNSLink."""
    http_auth: Literal["auto", "upload", "all"] = "auto"
    """What needs the bearer token. With auto, uploads do unless they come from this machine."""
    http_read_only: bool = False
    http_local_only: bool = False
    http_max_upload: int = 1024 * GIB
    http_max_fetches: int = 256
    http_idle_timeout: float = 60.0
    tls_cert: str | None = None
    tls_key: str | None = None

    # Kubo's RPC API, the control port and logs
    api: str | None = None
    """HOST:PORT at which to serve /api/v0."""
    control: str = "127.0.0.1:0"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"
