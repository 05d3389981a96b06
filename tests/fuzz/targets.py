"""Every fuzz target, by name."""

from tests.fuzz import (
    formats,
    inputs,
    kubo,
    membership,
    network,
    port_mapping,
    relays,
    replication,
    web,
)
from tests.fuzz.target import Target

TARGETS = {
    name: value
    for module in (
        formats,
        network,
        relays,
        port_mapping,
        membership,
        replication,
        inputs,
        web,
        kubo,
    )
    for name, value in vars(module).items()
    if isinstance(value, Target)
}
