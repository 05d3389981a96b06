"""SSDP, the discovery step of UPnP: the search for an Internet Gateway Device, and its answer."""

from shoal_protocol import FormatError

MULTICAST_GROUP = "239.255.255.250"
PORT = 1900
MAX_MESSAGE_BYTES = 2048

_DEVICE_TYPE = "urn:schemas-upnp-org:device:InternetGatewayDevice:"


def encode_searches(host: str) -> list[bytes]:
    """One for each version of the device. `host` is the router, or MULTICAST_GROUP."""
    return [
        (
            "M-SEARCH * HTTP/1.1\r\n"
            f"HOST: {host}:{PORT}\r\n"
            'MAN: "ssdp:discover"\r\n'
            "MX: 1\r\n"  # The longest that a device may delay its answer, in seconds.
            f"ST: {_DEVICE_TYPE}{version}\r\n"
            "\r\n"
        ).encode()
        for version in (2, 1)
    ]


def decode_location(data: bytes) -> str:
    """The URL of the device's description. It can name any host, so check it before use."""
    if len(data) > MAX_MESSAGE_BYTES:
        raise FormatError(f"an SSDP response has at most {MAX_MESSAGE_BYTES} bytes")
    status, *lines = data.decode("latin-1").split("\n")
    if not status.startswith("HTTP/1.") or status.split()[1:2] != ["200"]:
        raise FormatError("this is not an SSDP response")
    fields = (line.partition(":") for line in lines)
    headers = {name.strip().lower(): value.strip() for name, _, value in fields}
    if not headers.get("st", "").startswith(_DEVICE_TYPE):
        raise FormatError("the SSDP response is from another kind of device")
    location = headers.get("location", "")
    if not (location and location.isascii() and location.isprintable()):
        raise FormatError("the SSDP response has no usable LOCATION")
    return location
