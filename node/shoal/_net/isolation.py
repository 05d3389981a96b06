"""What to tell the user when the node has no peers, or cannot be dialled."""

from shoal._net.host import Host, clone_message
from shoal_protocol.wire import Multiaddr


def no_peers(host: Host) -> str:
    """Error text: there are no peers, and what to do. It suits the CLI and the Python API."""
    if host.clone_addr:
        return f"this node has no peers: {clone_message(host.id, host.clone_addr)}"
    if cause := host.exclusion or host.bootstrap_failure:
        return f"this node has no peers: {cause}"
    return "this node has no peers. Connect it to one, or name one in its `bootstrap` setting"


def loopback_only(host: Host) -> tuple[str, str] | None:
    """Why no other machine can dial this node, and what to do. None if one can."""
    if not all(address.is_loopback for address in host.addrs):
        return None
    listen = [Multiaddr.parse(text) for text in host.settings.listen]
    if all(address.is_loopback for address in listen):
        advice = "To let other machines in, set `listen` to /ip4/0.0.0.0/tcp/4001."
        return "the node listens on nothing but loopback", advice
    advice = "Connect the machine to a network; the node follows its addresses."
    if not any(address.parts[0][0] == "ip6" for address in listen):
        advice += " If that has only IPv6, add /ip6/::/tcp/4001 to `listen`."
    return "the machine has no address but loopback where the node listens", advice
