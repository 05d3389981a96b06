"""dag-pb from the IPLD data model, in which the published fixtures are given."""

from shoal_protocol import FormatError
from shoal_protocol.formats import Cid
from shoal_protocol.formats.dagpb import Link, encode


def encode_value(value):
    """The inverse of `dagpb.to_value` and `dagpb.decode`."""
    _require_shape(value, "Links", Links=list, Data=bytes)
    links = []
    for link in value["Links"]:
        _require_shape(link, "Hash", Hash=Cid, Name=str, Tsize=int)
        name = link["Name"].encode(errors="surrogateescape") if "Name" in link else None
        links.append(Link(link["Hash"], name, link.get("Tsize")))
    if links != sorted(links, key=lambda link: link.name or b""):
        raise FormatError("dag-pb links must be sorted by name")
    return encode(links, value.get("Data"))


def _require_shape(value, required, **fields):
    if not (
        isinstance(value, dict)
        and required in value
        and all(type(item) is fields.get(key) for key, item in value.items())
    ):
        raise FormatError(f"dag-pb needs a map of {', '.join(fields)} here")
