"""What a set of catalogue entries says about the versions of a name.

A *series* is all that one publisher says about one name. Its entries are of four kinds:

    withdrawn   retention   published   meaning
    no          no          no          a plain listing, which replaces nothing
    no          yes         maybe       the newest version; signed again if its retention changes
    yes         no          yes         a version that a newer one has replaced
    yes         yes         yes         the newest version, unpublished

An entry of the last three kinds ends every earlier listing of its series. So a node needs only the
latest such entry, and not a withdrawal for each version, to refuse a stale one. (A plain
withdrawal, with neither field, ends only its own subject.)
"""

from collections.abc import Iterable
from typing import NamedTuple

from shoal_protocol.names.catalogue import SignedEntry, Subject, comparable
from shoal_protocol.wire import PeerId

SPARE_WITHDRAWALS = 8
"""Withdrawals of a series that are kept besides those of its retained versions. Releases that know
nothing of versions need one for each listing that they hold."""


class Series(NamedTuple):
    publisher: PeerId
    name: str

    @classmethod
    def of(cls, entry: SignedEntry) -> "Series":
        return cls(entry.publisher, comparable(entry.name))


def by_series(entries: Iterable[SignedEntry]) -> dict[Series, list[SignedEntry]]:
    """The latest entry for each subject, grouped by series, newest first."""
    latest = {entry.subject: entry for entry in sorted(entries)}
    groups: dict[Series, list[SignedEntry]] = {}
    for entry in sorted(latest.values(), reverse=True):
        groups.setdefault(Series.of(entry), []).append(entry)
    return groups


def head(series: list[SignedEntry]) -> SignedEntry | None:
    """The entry that says what the name means now. It may be a withdrawal.

    Like the functions below, this takes one series, newest first.
    """
    return next((entry for entry in series if entry.ends_earlier or not entry.withdrawn), None)


def retained(series: list[SignedEntry]) -> list[SignedEntry]:
    """The versions that the publisher keeps, newest first."""
    last = next((entry for entry in series if entry.retention), None)
    if last is None or last.retention is None:
        return []
    since = last.retention.since
    found = [each for each in series if each.ends_earlier and each.date >= since]
    return sorted(found, key=lambda entry: entry.date, reverse=True)


def obsolete(entries: Iterable[SignedEntry]) -> set[Subject]:
    """The subjects whose entries a later entry of their series has made needless."""
    entries = list(entries)
    names = {comparable(entry.name) for entry in entries if entry.ends_earlier}
    found: set[Subject] = set()
    for series in by_series(e for e in entries if comparable(e.name) in names).values():
        if last := next((entry for entry in series if entry.ends_earlier), None):
            kept = {entry.subject for entry in retained(series) if entry.withdrawn}
            earlier = [each for each in series if each < last and each.subject not in kept]
            found.update(entry.subject for entry in earlier if not entry.withdrawn)
            spare = [entry for entry in earlier if entry.withdrawn][:SPARE_WITHDRAWALS]
            found.update(entry.subject for entry in earlier if entry not in spare)
    return found
