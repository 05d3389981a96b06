"""Checks for unpacking an untrusted DAG, to disk or into an archive."""

from shoal._files.entry import DagEntry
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
"""The most that REPEATS_PER_BYTE can add to the limit."""

_SLASH = ord("/")
_MIN_LINK_BYTES = 8
_MAX_EARLY_BRANCHES = 16384
"""How many blocks with links are remembered while a DAG is within its declared size."""


class ExpansionLimit:
    """Refuses a DAG that expands far beyond the size that it declares.

    Links can repeat, so a few blocks can expand into any amount of data. A root should declare the
    total, repeats included, and a DAG may always expand to twice that. But a link's Tsize is
    optional, and other software gets it wrong. So each distinct block raises the limit too, and
    only a DAG that repeats its blocks many times can reach it.
    """

    def __init__(self, root: DagEntry) -> None:
        self._declared = declared = max(root.dag_size, root.size)
        self._declared_bytes = 2 * declared + SPARE_BYTES
        self._declared_blocks = declared // _MIN_LINK_BYTES + SPARE_BLOCKS
        self._bytes = self._blocks = 0
        self._seen: set[bytes] = set()
        self._distinct_bytes = self._distinct_links = 0

    def count_block(self, cid: Cid, block: Buffer, links: int) -> None:
        """Count one occurrence of a block with `links` links. Raises FormatError past the limit."""
        self._bytes += len(block)
        self._blocks += 1
        undeclared = self._bytes > self._declared_bytes or self._blocks > self._declared_blocks
        # To bound the memory, most blocks are remembered only once the declared size is used up.
        remembered = undeclared or (links and len(self._seen) < _MAX_EARLY_BRANCHES)
        if remembered and cid.multihash not in self._seen:
            self._seen.add(cid.multihash)
            self._distinct_bytes += len(block)
            self._distinct_links += links
        if undeclared:
            repeated = min(REPEATS_PER_BYTE * self._distinct_bytes, MAX_REPEATED_BYTES)
            max_bytes = self._declared_bytes + 2 * self._distinct_bytes + repeated
            max_blocks = self._declared_blocks + REPEATS_PER_LINK * self._distinct_links
            if self._bytes > max_bytes or self._blocks > max_blocks:
                raise self._exhausted()

    def count_node(self, cid: Cid, block: Buffer, node: unixfs.FsNode) -> None:
        """Like `count_block`, but also refuses a file that repeats its parts too often, before
        those parts are read."""
        self.count_block(cid, block, len(node.links))
        if node.blocksizes and node.size > self._declared_bytes:
            parts = dict(zip((link.cid for link in node.links), node.blocksizes, strict=True))
            distinct = self._distinct_bytes + sum(parts.values())
            if node.size > self._declared_bytes + 2 * distinct + MAX_REPEATED_BYTES:
                raise self._exhausted()

    def _exhausted(self) -> FormatError:
        return FormatError(
            f"it repeats its blocks, and so expands far beyond the {format_size(self._declared)} "
            "that it declares"
        )


def count_progress(progress: ProgressState, size: int) -> None:
    """Count bytes as done. If they exceed the declared total, the total becomes unknown."""
    progress.done_bytes += size
    if progress.total_bytes is not None and progress.done_bytes > progress.total_bytes:
        progress.total_bytes = None


def is_plain_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and _SLASH not in name and 0 not in name


def unsafe_name(name: bytes) -> FormatError:
    return FormatError(f"it has an entry named {shown(name)}, which could lead out of its folder")


def check_entries(node: unixfs.FsNode) -> None:
    """Refuse a directory that lists a name twice.

    The first could be a symlink, and the second a directory that is written through it.
    """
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
