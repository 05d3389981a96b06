"""The documents of a small UPnP Internet Gateway Device."""

IP_CONNECTION = "urn:schemas-upnp-org:service:WANIPConnection:1"
PPP_CONNECTION = "urn:schemas-upnp-org:service:WANPPPConnection:1"

_KEY = ["RemoteHost", "ExternalPort", "Protocol"]
_ENTRY = ["InternalPort", "InternalClient", "Enabled", "PortMappingDescription", "LeaseDuration"]
_ACTIONS = {
    "GetExternalIPAddress": ([], ["ExternalIPAddress"]),
    "GetSpecificPortMappingEntry": (_KEY, _ENTRY),
    "AddPortMapping": (_KEY + _ENTRY, []),
    "DeletePortMapping": (_KEY, []),
}
_TYPES = {
    "ExternalPort": "ui2",
    "InternalPort": "ui2",
    "Enabled": "boolean",
    "LeaseDuration": "ui4",
}


def tags(**children):
    return "".join(f"<{name}>{text}</{name}>" for name, text in children.items())


def search_response(location):
    device = "urn:schemas-upnp-org:device:InternetGatewayDevice:1"
    return f"HTTP/1.1 200 OK\r\nST: {device}\r\nLocation: {location}\r\n\r\n".encode()


def device_description(*services):
    """Each service is a type, the URL of its description, and its control URL."""
    listed = "".join(
        tags(service=tags(serviceType=kind, serviceId=kind, SCPDURL=url, controlURL=control))
        for kind, url, control in services
    )
    inner = tags(device=tags(deviceType="inner", UDN="uuid:2", serviceList=listed))
    outer = tags(device=tags(deviceType="outer", UDN="uuid:1", deviceList=inner))
    return f'<root xmlns="urn:schemas-upnp-org:device-1-0">{outer}</root>'


def _arguments(names, direction):
    return "".join(
        tags(argument=tags(name=f"New{name}", direction=direction, relatedStateVariable=name))
        for name in names
    )


def service_description():
    actions = "".join(
        tags(action=tags(name=name, argumentList=_arguments(ins, "in") + _arguments(outs, "out")))
        for name, (ins, outs) in _ACTIONS.items()
    )
    variables = "".join(
        tags(stateVariable=tags(name=name, dataType=_TYPES.get(name, "string")))
        for name in [*_KEY, *_ENTRY, "ExternalIPAddress"]
    )
    body = tags(actionList=actions, serviceStateTable=variables)
    return f'<scpd xmlns="urn:schemas-upnp-org:service-1-0">{body}</scpd>'


def _envelope(body):
    soap = "http://schemas.xmlsoap.org/soap/envelope/"
    return f'<s:Envelope xmlns:s="{soap}"><s:Body>{body}</s:Body></s:Envelope>'


def result(action, **values):
    name = f"u:{action}Response"
    return _envelope(f'<{name} xmlns:u="{IP_CONNECTION}">{tags(**values)}</{name}>')


def fault(code):
    error = (
        f'<UPnPError xmlns="urn:schemas-upnp-org:control-1-0">{tags(errorCode=code)}</UPnPError>'
    )
    return _envelope(f"<s:Fault>{tags(detail=error)}</s:Fault>")
