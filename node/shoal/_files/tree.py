"""What unpacking a stranger's tree, to disk or into an archive, has to guard against."""

from shoal._files.failures import shown
from shoal._units import format_size
from shoal_protocol.errors import FormatError
from shoal_protocol.formats import unixfs

SPARE_BYTES = 64 * 1024 * 1024
SPARE_NODES = 1024

_LEAST_LINK_BYTES = 8


class Allowance:
    """Links can repeat, so a few blocks can unfold into any amount of data.

    An honest root declares the total, repeats included. Other software gets that a little wrong,
    so a DAG is stopped only at twice what it declared, and then some.
    """

    def __init__(self, declared: int) -> None:
        self._declared = declared
        self._bytes = 2 * declared + SPARE_BYTES
        self._nodes = declared // _LEAST_LINK_BYTES + SPARE_NODES

    def spend(self, size: int) -> None:
        self._bytes -= size
        self._nodes -= 1
        if self._bytes < 0 or self._nodes < 0:
            raise FormatError(
                f"it expands far beyond the {format_size(self._declared)} that it declares"
            )


def is_plain_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name


def unsafe_name(name: bytes) -> FormatError:
    return FormatError(f"it has an entry named {shown(name)}, which could lead out of its folder")


def check_entries(node: unixfs.Node) -> None:
    """A name given twice could be a symlink first and then a directory written through it."""
    if node.kind is unixfs.Kind.DIRECTORY:
        names: set[bytes | None] = set()
        for link in node.links:
            if link.name in names:
                raise FormatError(f"a directory in it lists {shown(link.name or b'')} twice")
            names.add(link.name)


def symlink_target(node: unixfs.Node) -> bytes:
    target = bytes(node.data)
    if not target or b"\0" in target:
        raise FormatError(f"it has a symlink to {shown(target[:100])}, which no system can make")
    return target
