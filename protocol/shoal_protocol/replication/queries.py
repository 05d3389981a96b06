"""Asking holders to confirm their copies, and answering when asked."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count

from shoal_protocol.replication.checks import CopyChecks
from shoal_protocol.replication.claims import ClaimQueue
from shoal_protocol.replication.clock import NEVER
from shoal_protocol.replication.messages import CopyQuery, CopyReport
from shoal_protocol.replication.roots import CopyState, Root
from shoal_protocol.replication.view import SwarmView
from shoal_protocol.wire import PeerId

AWAITED_SECONDS = 5.0
"""A user that waits asks again more often than this."""


@dataclass(eq=False)
class QueryRound:
    token: int
    unanswered: set[PeerId]
    reports: dict[PeerId, CopyReport] = field(default_factory=dict)

    @property
    def confirmations(self) -> int:
        return sum(report.is_confirmed for report in self.reports.values())


class Queries:
    def __init__(self, view: SwarmView, jobs: ClaimQueue, checks: CopyChecks) -> None:
        self._view, self._jobs, self._checks = view, jobs, checks
        self._rounds: dict[int, QueryRound] = {}
        self._awaited_wishes: dict[Root, set[int]] = {}
        self._tokens = count(1)

    @property
    def deadline(self) -> float:
        return min(awaited.values()) if (awaited := self._view.awaited) else NEVER

    def ask(
        self,
        peers: Sequence[PeerId],
        root: bytes = b"",
        verified_within: float | None = None,
        awaited_wish: int | None = None,
    ) -> QueryRound:
        """The peers must be linked, or be this machine. The caller must `end` the round."""
        own_id = self._view.own.id
        query = CopyQuery(next(self._tokens), root, verified_within, awaited_wish)
        others = [peer for peer in peers if peer != own_id]
        asked = self._rounds[query.token] = QueryRound(query.token, set(others))
        self._view.send(others, query)
        if own_id in peers:
            asked.reports[own_id] = self.answer(query)
        return asked

    def end(self, asked: QueryRound) -> None:
        self._rounds.pop(asked.token, None)

    def on_report(self, peer: PeerId, report: CopyReport) -> None:
        if (asked := self._rounds.get(report.token)) and peer in asked.unanswered:
            asked.unanswered.remove(peer)
            asked.reports[peer] = report

    def answer(self, query: CopyQuery) -> CopyReport:
        view, worked = self._view, self._jobs.worked_bytes
        if (root := view.roots.by_key.get(query.root)) is None:
            return CopyReport(query.token, False, 0, worked_bytes=worked)
        knows_wish = query.awaited_wish is None or view.roots.wishes.get(query.awaited_wish)
        if query.awaited_wish is not None and root.wanted:
            self._note_awaited(root, query.awaited_wish)
        if claim := self._jobs.claims.get(root):
            has_failed = claim.copy.state is CopyState.FAILED
            failure = claim.failure if has_failed else claim.held_up if claim.is_running else ""
            progress = claim.done_bytes, worked, failure, has_failed and claim.lacks_room
            return CopyReport(query.token, False, root.wanted, *progress)
        copy = view.inventory.copies.get(root)
        if copy is None or copy.state is not CopyState.HELD:
            return CopyReport(query.token, False, root.wanted, worked_bytes=worked)
        is_confirmed = bool(knows_wish) and self._checks.is_sound(copy, query.verified_within)
        return CopyReport(query.token, is_confirmed, root.wanted, copy.size, worked)

    def _note_awaited(self, root: Root, wish_id: int) -> None:
        """Each new wait gets a new try after a failure, and a new look at a copy that is here."""
        view = self._view
        if root not in view.awaited:
            view.roots.changed[root] = None
        view.awaited[root] = view.clock.now + AWAITED_SECONDS
        seen = self._awaited_wishes.setdefault(root, set())
        if wish_id not in seen and view.roots.wishes.get(wish_id):
            seen.add(wish_id)
            if claim := self._jobs.claims.get(root):
                self._jobs.end_pause(claim)
            elif copy := view.inventory.copies.get(root):
                self._checks.suspect(copy)

    def step(self) -> None:
        view = self._view
        for root in [root for root, until in view.awaited.items() if until <= view.clock.now]:
            del view.awaited[root], self._awaited_wishes[root]
            view.roots.changed[root] = None
