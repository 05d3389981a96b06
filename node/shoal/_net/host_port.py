"""Reading HOST:PORT, as it stands in settings, URLs and Host headers."""

import ipaddress
from functools import lru_cache

from shoal.errors import InvalidInput


def parse_host_port(address: str, example_port: int = 9000) -> tuple[str, int]:
    host, port = split_host(address)
    if not (host and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16):
        raise InvalidInput(f"{address!r} is not HOST:PORT. Write it like 127.0.0.1:{example_port}.")
    return host, int(port)


def split_host(authority: str) -> tuple[str, str]:
    """The host, without brackets, and the port if there is one."""
    if authority.startswith("["):
        host, _, rest = authority[1:].partition("]")
        return host, rest.removeprefix(":")
    host, _, port = authority.partition(":")
    return host, port


@lru_cache(maxsize=256)
def is_loopback(host: str) -> bool:
    address = parse_ip(host)
    return host == "localhost" if address is None else address.is_loopback


def parse_ip(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
