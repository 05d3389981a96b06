"""dag-pb from the IPLD data model, in which the published fixtures are given."""

from shoal_protocol import FormatError
from shoal_protocol.formats import dagpb


def encode_value(value):
    """The inverse of `dagpb.to_value` and `dagpb.decode`."""
    links, data = dagpb.from_value(value)
    if links != sorted(links, key=lambda link: link.name or b""):
        raise FormatError("dag-pb links must be sorted by name")
    return dagpb.encode(links, data)
