"""Turns what a replica knows into reports and sentences."""

import heapq
from collections import Counter
from collections.abc import Callable, Collection

from shoal._replication.reports import PURGE_ADVICE, CopiesInfo, HolderInfo
from shoal._units import format_count, format_duration, format_size
from shoal_protocol.formats import Cid
from shoal_protocol.replication.machines import OWN_BIT, KnownMachine
from shoal_protocol.replication.roots import Root
from shoal_protocol.replication.shortage import Shortage, is_short, shortage_of
from shoal_protocol.replication.view import SwarmView
from shoal_protocol.replication.wishes import Wish
from shoal_protocol.wire import PeerId

MAX_NAMED_MACHINES = 4


def copies_text(count: int) -> str:
    return f"{count:,} {'copy' if count == 1 else 'copies'}"


class Explainer:
    def __init__(self, view: SwarmView, name_of: Callable[[PeerId], str | None]) -> None:
        self._view, self._machines, self._name_of = view, view.machines, name_of

    def wanted_roots(self) -> list[Root]:
        """Without the manifests, which follow their content."""
        roots = self._view.roots.by_key.values()
        return [root for root in roots if not all(wish.parent for wish in root.wishes)]

    def withdrawn_roots(self) -> list[Root]:
        """Those that some machine still holds, without the manifests."""
        roots = self._view.roots
        held = (root for root in roots.by_key.values() if root.whole and not root.wanted)
        return [root for root in held if not any(it.parent for it in roots.described_by(root))]

    def short_roots(self, roots: list[Root]) -> list[Root]:
        return [root for root in roots if is_short(self._view, root)]

    def causes(self, roots: list[Root]) -> dict[str, int]:
        counts = Counter(shortage_of(self._view, root) for root in roots)
        return {cause.value: counts[cause] for cause in Shortage}

    def fewest_first(self, roots: list[Root], count: int) -> list[Root]:
        present = self._machines.present
        return heapq.nsmallest(count, roots, key=lambda it: (it.whole & present).bit_count())

    def info(self, root: Root, silent: Collection[PeerId] = ()) -> CopiesInfo:
        """`silent` are linked peers that have not answered just now."""
        view, machines = self._view, self._machines
        unsure = sum(machines.by_id[peer].bit for peer in silent if peer in machines.by_id)
        online, copy = machines.present & ~unsure, view.inventory.copies.get(root)
        shortage = reason = None
        if is_short(view, root):
            reason = self.reason(root, shortage := shortage_of(view, root))
        elif (root.whole & online).bit_count() < root.wanted:
            shortage = Shortage.HOLDER_OFFLINE
            reason = f"no answer from {self._names(root.whole & unsure)}"
        wishes = view.roots.described_by(root)
        return {
            "cid": str(wishes[0].cid if wishes else Cid.from_bytes(root.key)),
            "name": next((wish.name for wish in wishes if wish.name), ""),
            "size": wishes[0].size if wishes else copy.size if copy else None,
            "wanted": root.wanted,
            "holders": self._ids(root.whole & online),
            "offline": self._ids(root.whole & ~online),
            "copying": self._ids(root.claimed & online),
            "shortage": shortage.value if shortage else None,
            "reason": reason,
        }

    def holders(self, *, with_former: bool = False) -> list[HolderInfo]:
        def info(it: KnownMachine) -> HolderInfo:
            return {
                "id": str(it.id),
                "name": self._name_of(it.id),
                "zone": it.offer.zone or None,
                "online": it.is_linked,
                "offer": it.offer.size,
                "kept": it.load if it.is_linked else None,
                "used": it.used if it.is_linked else None,
                "free": it.free if it.is_linked else None,
            }

        listed = self._machines.offering | (self._former_holders() if with_former else 0)
        found = map(info, self._machines.each(listed))
        return sorted(found, key=lambda it: (it["name"] or "", it["id"]))

    def _former_holders(self) -> int:
        """The machines online that offer no space any more, and still have copies."""
        machines = self._machines
        return sum(it.bit for it in machines.each(machines.present & ~machines.offering) if it.used)

    def reason(self, root: Root, shortage: Shortage) -> str:
        machines = self._machines
        match shortage:
            case Shortage.COPYING if claims := root.claimed & machines.present:
                return f"being copied to {self._names(claims)}"
            case Shortage.COPYING:
                return "waiting for a holder to take it"
            case Shortage.HOLDER_OFFLINE:
                return self._holder_offline(root)
            case Shortage.TOO_FEW_HOLDERS:
                return self._too_few_holders(root)
            case Shortage.NO_SPACE:
                return self._no_space(root)
            case Shortage.NO_SOURCE:
                known = [*self._peers(root.whole), *(wish.author for wish in root.wishes)]
                names = [self._name(peer) for peer in known if peer in machines.members]
                cure = f"Start {_listed(names, 'or')}" if names else "Add it again, or withdraw it"
                return f"no machine that has it is online. {cure}"
            case Shortage.FAILING:
                failed = next(machines.each(root.failed & machines.present))
                return self.failure(failed.id, failed.failure)
            case Shortage.SUPERSEDED:
                return "a newer version is copied in its place"

    def obstacle(self, wish: Wish) -> str | None:
        root = self._view.roots.by_key.get(wish.root)
        if root is None or not is_short(self._view, root):
            return None
        shortage = shortage_of(self._view, root, wanted=wish.wanted)
        is_lasting = shortage in (Shortage.TOO_FEW_HOLDERS, Shortage.NO_SPACE)
        return self.reason(root, shortage) if is_lasting else None

    def failure(self, peer: PeerId, cause: str) -> str:
        return f"{self._name(peer)} could not copy it: {cause}".rstrip(": .")

    def _holder_offline(self, root: Root) -> str:
        view, machines = self._view, self._machines
        away = view.keepers(root)[0] & ~machines.present
        is_last_but_one = (root.held & machines.present).bit_count() < 2
        limit = view.policy.overdue_after if is_last_but_one else view.policy.repair_after
        one = away.bit_count() == 1
        return (
            f"{self._names(away)} {'is' if one else 'are'} offline. "
            f"{'Its copy is' if one else 'Their copies are'} replaced "
            f"after {format_duration(limit)} away"
        )

    def _too_few_holders(self, root: Root) -> str:
        machines = self._machines
        online = (machines.offering & machines.present).bit_count()
        text = f"too few holders: {online or 'none'} online for {copies_text(root.wanted)}"
        if offline := machines.offering & ~machines.present:
            verb = "is" if offline.bit_count() == 1 else "are"
            return f"{text}, and {self._names(offline)} {verb} offline"
        if machines.members[self._view.own.id].size and not machines.offering & OWN_BIT:
            return f"{text}. This machine holds copies only while `shoal daemon` runs"
        advice = "Run `shoal daemon --offer SIZE` on more members"
        if leaving := self._former_holders():
            advice += f", or `shoal copies retire --cancel` on {self._names(leaving)}"
        return f"{text}. {advice}"

    def _no_space(self, root: Root) -> str:
        machines = self._machines
        others = machines.offering & machines.present & ~(root.held | root.claimed)
        able = self._view.placement.with_room(root, others)
        full = [it for it in machines.each(others) if it not in able]
        most = max(full, key=lambda it: it.free)
        advice = "Raise an offer"
        if most.free < most.offer.size - most.used:
            advice = "Free that machine's disk, or raise its quota"
        elif most.used > most.load:
            advice = f"Raise an offer. {PURGE_ADVICE}"
        return (
            f"too little space: a copy takes {format_size(root.size)}, and "
            f"{format_count(len(full), 'holder')} without one "
            f"{'has' if len(full) == 1 else 'have at most'} {format_size(most.free)} free "
            f"({self._name(most.id)}). {advice}"
        )

    def _peers(self, bits: int) -> list[PeerId]:
        return [it.id for it in self._machines.each(bits)]

    def _ids(self, bits: int) -> list[str]:
        return sorted(map(str, self._peers(bits)))

    def _name(self, peer: PeerId) -> str:
        return self._name_of(peer) or str(peer)

    def _names(self, bits: int) -> str:
        return _listed([self._name(peer) for peer in self._peers(bits)], "and")


def _listed(names: list[str], word: str) -> str:
    names = sorted(set(names))
    if len(names) > MAX_NAMED_MACHINES:
        names[MAX_NAMED_MACHINES - 1 :] = [f"{len(names) - MAX_NAMED_MACHINES + 1} others"]
    return f"{', '.join(names[:-1])} {word} {names[-1]}" if names[1:] else "".join(names)
