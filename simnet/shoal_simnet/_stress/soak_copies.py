"""The soak's users who wish for copies and withdraw them, and the checks of what the swarm keeps.

A command that fails may or may not have changed its wish, so it is repeated until it succeeds. At
the end, the soak therefore knows exactly which wishes stand. An author unpins its content once
`--wait` has returned, and from then on only the copies keep it.
"""

import asyncio
import json
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

from shoal._settings import MIB
from shoal_simnet._content import digest_of_chunks, random_chunks
from shoal_simnet._real import ClusterError
from shoal_simnet._stress.soak_run import SoakNode, SoakRun, SoakTarget

OFFERS_BYTES = (16 * MIB, 12 * MIB, 3 * MIB)
"""The nodes take these in turn. The first two can hold every standing wish. The third fills up."""
SETTINGS = {"SHOAL_REPAIR_AFTER": "8s", "SHOAL_KEEP_WITHDRAWN": "15s", "SHOAL_SCRUB_EVERY": "30s"}
"""Short enough that copies are replaced, dropped and scrubbed within a run of one minute."""
LARGEST_WISH_BYTES = 2 * MIB
WISHES_PER_NODE = 2
MOST_COPIES = 3
SETTLE_SECONDS = 180.0


@dataclass(eq=False)
class SoakWish:
    author: SoakNode
    cid: str
    digest: str
    wanted: int
    """What the user last asked for; 0 once it is withdrawn."""
    is_acknowledged: bool = False
    is_pinned: bool = True
    shutdowns_at_withdrawal: int = 0
    """The author's count."""


class CopiesLoad:
    def __init__(self, run: SoakRun) -> None:
        self._run, self._rng = run, run.rng
        self._wishes: dict[str, SoakWish] = {}
        """Those that stand, and those whose withdrawal is not acknowledged yet."""
        self._busy: set[SoakWish] = set()
        self._sizes: dict[str, int] = {}
        """Of all content that was ever wished for."""

    async def act_as_user(self) -> None:
        while await self._run.pause(self._rng.uniform(0, 0.4)):
            idle = [it for it in self._wishes.values() if it.author.up and it not in self._busy]
            fullness = len(self._wishes) / (WISHES_PER_NODE * len(self._run.nodes))
            if unacknowledged := [wish for wish in idle if not wish.is_acknowledged]:
                await self._submit(self._rng.choice(unacknowledged))
            elif idle and self._rng.random() < fullness**2:
                wish = self._rng.choice(idle)
                wish.wanted, wish.is_acknowledged = 0, False
                wish.shutdowns_at_withdrawal = wish.author.shutdowns
                await self._submit(wish)
            elif fullness < 1:
                await self.make_wish(self._rng.choice(self._run.living()))
            await self._require_within_offer(self._rng.choice(self._run.living()))

    async def make_wish(self, node: SoakNode) -> None:
        size = self._rng.randint(16, LARGEST_WISH_BYTES)
        content = b"".join(random_chunks(size, self._rng.getrandbits(64)))
        if output := await self._run.command(node, "add", "-", input=content):
            # One node may be down at any time.
            wanted = self._rng.randint(2, min(MOST_COPIES, len(self._run.nodes) - 1))
            cid = output.decode().strip()
            wish = SoakWish(node, cid, digest_of_chunks([content]), wanted)
            self._wishes[cid], self._sizes[cid] = wish, size
            await self._submit(wish, wait=self._rng.random() < 0.7)

    async def _submit(self, wish: SoakWish, *, wait: bool = False) -> None:
        """Have the author set the number of copies."""
        began = time.monotonic()

        def excused(error: ClusterError) -> bool:
            return wait and (began < self._run.network_recovers_at or "little space" in str(error))

        self._busy.add(wish)
        words = "copies", "set", wish.cid, str(wish.wanted), *(["--wait"] if wait else [])
        if await self._is_withdrawn(wish) or (
            wish.author.up and await self._run.command(wish.author, *words, excused=excused)
        ):
            wish.is_acknowledged = True
            self._run.counts["wishes" if wish.wanted else "withdrawals"] += 1
            if wait or not wish.wanted:
                await self._unpin(wish)
        self._busy.remove(wish)
        if wish.is_acknowledged and not wish.wanted:
            del self._wishes[wish.cid]

    async def _is_withdrawn(self, wish: SoakWish) -> bool:
        """An interrupted command may have withdrawn it, and it is an error to do that twice."""
        if wish.wanted or wish.author.shutdowns == wish.shutdowns_at_withdrawal:
            return False
        report = await self._report(wish.author, "copies", wish.cid)
        return bool(report) and not report["copies"][0]["wanted"]

    async def _unpin(self, wish: SoakWish) -> None:
        if wish.is_pinned and wish.author.up:
            wish.is_pinned = False
            await self._run.command(wish.author, "pin", "rm", wish.cid)

    async def _require_within_offer(self, node: SoakNode) -> None:
        if (status := await self._report(node, "status")) and status["copies"]:
            self._note_fill(node, status["copies"]["here"]["used"])

    def _note_fill(self, node: SoakNode, used: int) -> None:
        counts, name = self._run.counts, "fullest_offer_percent"
        counts[name] = max(counts[name], 100 * used // node.offer)
        if used > node.offer:
            detail = f"its copies take {used:,} bytes, and it offers {node.offer:,}"
            self._run.violate(SoakTarget.OVER_OFFER, node, detail)

    # At the end

    async def require_wishes_met(self, timeout: float = SETTLE_SECONDS) -> None:
        """With every node up: each must come to list just the standing wishes, and none short."""
        deadline = time.monotonic() + timeout
        for wish in [it for it in self._wishes.values() if not it.is_acknowledged]:
            await self._submit(wish)
        for node in self._run.nodes:
            while (problems := await self._problems_at(node)) and time.monotonic() < deadline:
                await asyncio.sleep(1)
            if problems:
                self._run.violate(SoakTarget.WISH_NOT_MET, node, "; ".join(problems))
        for wish in self._wishes.values():
            await self._unpin(wish)

    async def _problems_at(self, node: SoakNode) -> list[str]:
        listed = await self._listed(node)
        problems = [f"{cid} is wanted again" for cid in listed.keys() - self._wishes.keys()]
        for cid, wish in self._wishes.items():
            if (info := listed.get(cid)) is None or info["wanted"] != wish.wanted:
                problems.append(f"the wish for {wish.wanted} copies of {cid} is not known")
            elif len(info["holders"]) < wish.wanted:
                problems.append(f"{cid} is short: {info['reason']}")
        return problems

    async def require_copies_whole(self) -> None:
        """With every daemon stopped, so that a repo can only answer with what it stores itself."""
        found = await asyncio.gather(*map(self._whole_copies_at, self._run.nodes))
        whole = Counter(cid for cids in found for cid in cids)
        self._run.counts.update(standing_wishes=len(self._wishes), whole_copies=whole.total())
        for cid, wish in self._wishes.items():
            if whole[cid] < wish.wanted:
                detail = f"its wish for {cid} has {whole[cid]} whole copies of {wish.wanted}"
                self._run.violate(SoakTarget.LOST_COPY, wish.author, detail)

    async def _whole_copies_at(self, node: SoakNode) -> list[str]:
        await self._run.command(node, "gc")
        listed = await self._listed(node) | await self._listed(node, "--withdrawn")
        held = [cid for cid, info in listed.items() if node.process.peer_id in info["holders"]]
        self._note_fill(node, sum(self._sizes[cid] for cid in held))
        whole = []
        for cid in self._wishes.keys() & held:
            words = "cat", cid, "--timeout=1"
            if (data := await self._run.command(node, *words, target=SoakTarget.LOST_COPY)) is None:
                continue
            if digest_of_chunks([data]) == self._wishes[cid].digest:
                whole.append(cid)
            else:
                self._run.violate(SoakTarget.WRONG_BYTES, node, f"its copy of {cid} differs")
        return whole

    async def _listed(self, node: SoakNode, *flags: str) -> dict[str, Any]:
        report = await self._report(node, "copies", *flags)
        return {info["cid"]: info for info in report["copies"]} if report else {}

    async def _report(self, node: SoakNode, *words: str) -> Any:
        output = await self._run.command(node, *words, "--json")
        return json.loads(output) if output else None
