"""What unpacking a stranger's tree, to disk or into an archive, has to guard against."""

from shoal._paths import shown
from shoal._progress import ProgressState
from shoal._units import format_size
from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import Cid, unixfs

SPARE_BYTES = 64 * 1024 * 1024
SPARE_BLOCKS = 1024
REPEATS_PER_LINK = 64
REPEATS_PER_BYTE = 1024
MAX_REPEATED_BYTES = 1024 * 1024 * 1024
"""The most that REPEATS_PER_BYTE can add to an allowance."""

_LEAST_LINK_BYTES = 8


class ExpansionLimit:
    """Links can repeat, so a few blocks can unfold into any amount of data.

    A root should declare the total, repeats included, and a DAG may always unfold to twice that.
    But a link's Tsize is optional, and other software gets it wrong. So each distinct block adds
    to the allowance too, and only a DAG that multiplies its blocks can exhaust it.
    """

    def __init__(self, declared: int) -> None:
        self._declared = declared
        self._declared_bytes = 2 * declared + SPARE_BYTES
        self._declared_blocks = declared // _LEAST_LINK_BYTES + SPARE_BLOCKS
        self._bytes = self._blocks = 0
        self._seen: set[bytes] = set()
        self._distinct_bytes = self._distinct_links = 0

    def spend(self, cid: Cid, block: Buffer, links: int) -> None:
        """Count one visit to a block that has so many links."""
        self._bytes += len(block)
        self._blocks += 1
        undeclared = self._bytes > self._declared_bytes or self._blocks > self._declared_blocks
        # Leaves are most of a DAG. They are remembered only once the declared size is used up.
        if (links or undeclared) and cid.multihash not in self._seen:
            self._seen.add(cid.multihash)
            self._distinct_bytes += len(block)
            self._distinct_links += links
        if undeclared and (self._bytes > self._max_bytes or self._blocks > self._max_blocks):
            raise self._exhausted()

    def spend_node(self, cid: Cid, block: Buffer, node: unixfs.FsNode) -> None:
        """Like `spend`. A file that repeats its parts too often is refused before they are read."""
        self.spend(cid, block, len(node.links))
        if node.blocksizes and node.size > self._declared_bytes:
            parts = dict(zip((link.cid for link in node.links), node.blocksizes, strict=True))
            distinct = self._distinct_bytes + sum(parts.values())
            if node.size > self._declared_bytes + 2 * distinct + MAX_REPEATED_BYTES:
                raise self._exhausted()

    @property
    def _max_bytes(self) -> int:
        repeated = min(REPEATS_PER_BYTE * self._distinct_bytes, MAX_REPEATED_BYTES)
        return self._declared_bytes + 2 * self._distinct_bytes + repeated

    @property
    def _max_blocks(self) -> int:
        return self._declared_blocks + REPEATS_PER_LINK * self._distinct_links

    def _exhausted(self) -> FormatError:
        return FormatError(
            f"it repeats its blocks, and so expands far beyond the {format_size(self._declared)} "
            "that it declares"
        )


def advance(progress: ProgressState, size: int) -> None:
    """Count bytes as done. A total that they exceed was declared wrongly, and becomes unknown."""
    progress.done_bytes += size
    if progress.total_bytes is not None and progress.done_bytes > progress.total_bytes:
        progress.total_bytes = None


def is_plain_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name


def unsafe_name(name: bytes) -> FormatError:
    return FormatError(f"it has an entry named {shown(name)}, which could lead out of its folder")


def check_entries(node: unixfs.FsNode) -> None:
    """A name given twice could be a symlink first and then a directory written through it."""
    if node.kind is unixfs.DataType.DIRECTORY:
        names: set[bytes | None] = set()
        for link in node.links:
            if link.name in names:
                raise FormatError(f"a directory in it lists {shown(link.name or b'')} twice")
            names.add(link.name)


def symlink_target(node: unixfs.FsNode) -> bytes:
    target = bytes(node.data)
    if not target or b"\0" in target:
        raise FormatError(f"it has a symlink to {shown(target[:100])}, which no system can make")
    return target
