"""What is meant by a name that `shoal copies` shows."""

from typing import NamedTuple

from shoal.errors import InvalidInput
from shoal_protocol.formats import Cid
from shoal_protocol.replication.view import SwarmView
from shoal_protocol.replication.wishes import Wish, series_of


class PublishedName(NamedTuple):
    """All the versions that one author has published under a name."""

    name: str
    series: bytes

    def __str__(self) -> str:
        return repr(self.name)


def roots_named(view: SwarmView, name: str) -> list[Cid]:
    """The wanted roots of that name or, if there are none, the withdrawn ones."""
    standing, former = _wishes_named(view, name)
    return list(dict.fromkeys(wish.cid for wish in standing or former))


def meaning_of(view: SwarmView, name: str) -> Cid | PublishedName | None:
    """For a change, which must not hit the wrong content. So it raises if there is any doubt.

    A published name comes before content that was only added under that name, and this machine's
    own comes before another's.
    """
    standing, former = _wishes_named(view, name)
    versions = sorted((it for it in standing + former if it.series), key=lambda it: it.ordinal)
    newest = {wish.series: wish for wish in versions}
    if (own := series_of(view.own.id, name)) in newest:
        return PublishedName(name, own)
    if len(newest) == 1:
        return PublishedName(name, versions[0].series)
    roots = [wish.cid for wish in newest.values()] or roots_named(view, name)
    if len(roots) > 1:
        raise InvalidInput(
            f"{len(roots)} roots are named {name!r}, so none was changed. "
            f"Give one of their CIDs: {', '.join(map(str, roots))}"
        )
    return roots[0] if roots else None


def _wishes_named(view: SwarmView, name: str) -> tuple[list[Wish], list[Wish]]:
    """The standing wishes, and the former ones. Without those for manifests."""

    def matches(wish: Wish) -> bool:
        return bool(name) and wish.name == name and not wish.parent

    standing = (wish for root in view.roots.by_key.values() for wish in root.wishes)
    former = (wish for wishes in view.roots.former.values() for wish in wishes)
    return list(filter(matches, standing)), list(filter(matches, former))
