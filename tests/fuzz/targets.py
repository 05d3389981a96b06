"""Every fuzz target, by name."""

from tests.fuzz import formats, inputs, network, port_mapping, relays
from tests.fuzz.target import Target

TARGETS = {
    name: value
    for module in (formats, network, relays, port_mapping, inputs)
    for name, value in vars(module).items()
    if isinstance(value, Target)
}
