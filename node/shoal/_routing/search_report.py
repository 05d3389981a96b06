"""Who answered a search. Finding nothing means "not there" only if somebody did."""

from dataclasses import dataclass, field


@dataclass
class SearchReport:
    """A caller passes one to a search, which fills it in."""

    answered: bool = False
    """Whether any DHT server or router answered."""
    gaps: list[str] = field(default_factory=list)
    """Why a DHT or a router gave no answer, each as a clause for a message."""
    names_this_node: bool = False
    """Whether a provider record has this node's peer ID at an address that is not this node's."""
