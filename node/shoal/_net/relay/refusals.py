"""What to tell the user when a relay says no."""

from shoal.errors import Unreachable
from shoal_protocol.wire import PeerId
from shoal_protocol.wire.relay import RelayAddr, RelayStatus


class Refused(Unreachable):
    """The relay was reached, and said no."""


def refused_reservation(relay: RelayAddr, status: RelayStatus, *, had_secret: bool) -> Refused:
    if status == RelayStatus.PERMISSION_DENIED and had_secret:
        why = "does not accept this relay string. Use the one that `shoal relay` prints now"
    elif status == RelayStatus.PERMISSION_DENIED:
        why = "takes no reservation from this node. If it is `shoal relay`, give its whole string"
    elif status in (RelayStatus.RESERVATION_REFUSED, RelayStatus.RESOURCE_LIMIT_EXCEEDED):
        why = "refused a reservation: it has as many as it allows"
    else:
        why = f"refused a reservation, with the status {status.name}"
    return Refused(f"the relay at {relay.addr} {why}")


def refused_circuit(relay: RelayAddr, status: RelayStatus, target: PeerId) -> Refused:
    if status == RelayStatus.NO_RESERVATION:
        why = f"is not connected to {target}. Check that that node is running, with this relay"
    elif status == RelayStatus.RESOURCE_LIMIT_EXCEEDED:
        why = "is full: it carries as many circuits as it allows. Try later, or raise its limit"
    elif status == RelayStatus.PERMISSION_DENIED:
        why = f"lets only members of its private swarm call {target}: a swarm key mismatch"
    elif status == RelayStatus.CONNECTION_FAILED:
        why = f"got no answer from {target}"
    else:
        why = f"refused to connect this node to {target}, with the status {status.name}"
    return Refused(f"the relay at {relay.addr} {why}")
