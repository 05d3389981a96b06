"""Lists the entries of a directory, plain or sharded."""

import sys
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from typing import NamedTuple

from shoal._exchange.session import Session
from shoal._files.entry import DagEntry, EntryKind
from shoal._files.failures import dag_errors
from shoal._files.prefetch import DepthFirst, InOrder, Step
from shoal._paths import to_text
from shoal_protocol import FormatError
from shoal_protocol.formats import RAW, Cid, directory, unixfs
from shoal_protocol.formats.dagpb import Link

MAX_SORTED_ENTRIES = 10_000
"""Sorting needs every shard. This limit spares a caller that wants only a part of a large
listing from fetching all of it."""

_PAGE_ENTRIES = 512


class Listed(NamedTuple):
    name: str
    cid: Cid
    kind: EntryKind | None
    size: int | None
    """A file's bytes; for anything else, and without details, the declared size of its DAG."""


async def entries(
    session: Session, entry: DagEntry, *, sort_up_to: int = MAX_SORTED_ENTRIES
) -> AsyncGenerator[Link, None]:
    """Yield a directory's links, sorted by name. The entries' own blocks are not fetched.

    A directory with more than `sort_up_to` entries is not sorted: its links come in the order of
    its blocks.
    """
    async with aclosing(_in_block_order(session, entry)) as links:
        first = await _take(links, sort_up_to + 1)
        if len(first) <= sort_up_to:
            first.sort(key=lambda link: link.name or b"")
        for link in first:
            yield link
        async for link in links:
            yield link


async def _in_block_order(session: Session, entry: DagEntry) -> AsyncGenerator[Link, None]:
    entry.require("directory")
    top = Step(entry.cid, directory.TOP)
    with dag_errors(entry.cid), DepthFirst(session, top, entry.block) as walk:
        async for step, block in walk:
            members = list(directory.members(unixfs.decode(step.cid, block), step.context))
            walk.descend(Step(link.cid, below) for link, below in members if below)
            for link, below in members:
                if below is None:
                    yield _without_false_zero(link)


def _without_false_zero(link: Link) -> Link:
    """Some software writes a Tsize of 0 for "unknown". Only the empty block has that size."""
    if link.tsize != 0:
        return link
    with suppress(FormatError):  # The hash function may be unknown.
        if link.cid.matches(b""):
            return link
    return link._replace(tsize=None)


async def ls(
    session: Session, entry: DagEntry, *, details: bool = True
) -> AsyncGenerator[Listed, None]:
    """List a directory in name order. A file or a symlink is listed as itself.

    A link to a raw block gives the entry's kind and size. With `details`, the first block of each
    other entry is fetched to learn them.
    """
    if entry.kind in ("file", "symlink"):
        yield Listed(entry.name, entry.cid, entry.kind, entry.size)
        return
    async with aclosing(entries(session, entry, sort_up_to=sys.maxsize)) as links:
        while page := await _take(links, _PAGE_ENTRIES):
            with dag_errors(entry.cid):
                described = await _describe(session, page, details)
            for listed in described:
                yield listed


async def _take(links: AsyncGenerator[Link, None], count: int) -> list[Link]:
    page: list[Link] = []
    while len(page) < count and (link := await anext(links, None)):
        page.append(link)
    return page


async def _describe(session: Session, page: list[Link], details: bool) -> list[Listed]:
    listed = [
        Listed(to_text(name or b""), cid, "file" if cid.codec == RAW else None, tsize)
        for cid, name, tsize in page
    ]
    unknown = (
        Step(item.cid, index, item.size)
        for index, item in enumerate(listed)
        if details and (item.kind is None or item.size is None)
    )
    with InOrder(session, unknown) as blocks:
        async for step, block in blocks:
            child = DagEntry.of(step.cid, block)
            listed[step.context] = listed[step.context]._replace(kind=child.kind, size=child.size)
    return listed
