"""Defaults that the doors show to users and the node's parts also use. Every command loads this."""

TIMEOUT_SECONDS = 30.0
"""How long an operation may go without progress."""
CATALOGUE_TIMEOUT_SECONDS = 10.0
"""How long a listing of the swarm's files waits for slow peers."""
MEMBERS_TIMEOUT_SECONDS = 5.0
"""How long the members of a private swarm have to answer a roll call, or to confirm a change."""
SELF = "self"
"""The name of the node's own identity among its IPNS keys."""
DIRECT_PATH_ADVICE = (
    "For a direct path, turn on `port_mapping` at either end, or forward its port on its router."
)
