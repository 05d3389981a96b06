"""A router's UPnP services for port mapping, through the library async-upnp-client.

Of what the library raises, only MappingFailure leaves this module.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from async_upnp_client.client import UpnpRequester, UpnpService
from async_upnp_client.client_factory import UpnpFactory
from async_upnp_client.const import HttpResponse
from async_upnp_client.exceptions import UpnpActionError, UpnpError, UpnpResponseError

from shoal._nat.port_mapping.client import BadRouterAnswer, UpnpFault

MAX_SERVICES = 32

_SERVICE_TYPES = (
    "urn:schemas-upnp-org:service:WANIPConnection:2",
    "urn:schemas-upnp-org:service:WANIPConnection:1",
    "urn:schemas-upnp-org:service:WANPPPConnection:1",
)
_PARSING_ERRORS = (
    UpnpError,
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    SyntaxError,
    TypeError,
    ValueError,
)
"""The library checks little, so a malformed document can raise any of these."""


class WanConnection:
    """A WANIPConnection or WANPPPConnection service. Both map ports with the same actions."""

    def __init__(self, service: UpnpService) -> None:
        self._service = service

    async def call(self, action: str, **arguments: object) -> Mapping[str, Any]:
        """The action's results, by name. A router may leave out any of them."""
        with _translated_errors():
            return await self._service.action(action).async_call(request_timeout=None, **arguments)


async def find_connections(requester: UpnpRequester, location: str) -> list[WanConnection]:
    """Read the description at `location`. A router can list connections that are not in use."""
    services_read = 0

    def skip_unless_needed(response: HttpResponse) -> HttpResponse:
        """The library reads every service's description, and one bad one would fail them all."""
        nonlocal services_read
        services_read += 1
        if services_read > MAX_SERVICES:
            raise BadRouterAnswer("it lists too many services")
        body = (response.body or "").rstrip(" \t\r\n\0")
        return HttpResponse(200, {}, body if "AddPortMapping" in body else "<scpd/>")

    factory = UpnpFactory(
        requester, non_strict=True, on_post_receive_service_spec=skip_unless_needed
    )
    with _translated_errors():
        services = (await factory.async_create_device(location)).all_services
    connections = [
        WanConnection(service)
        for service_type in _SERVICE_TYPES
        for service in services
        if service.service_type == service_type and service.has_action("AddPortMapping")
    ]
    if not connections:
        raise BadRouterAnswer("it lists no service that maps ports")
    return connections


@contextmanager
def _translated_errors() -> Iterator[None]:
    try:
        yield
    except UpnpActionError as error:
        raise UpnpFault(error.error_code or 0) from None
    except UpnpResponseError as error:
        raise BadRouterAnswer(f"it has the HTTP status {error.status}") from None
    except _PARSING_ERRORS as error:
        raise BadRouterAnswer("its XML is malformed") from error
