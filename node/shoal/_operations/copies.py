"""Showing and changing how many copies of content a private swarm keeps."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Never, TypedDict, TypeVar

from shoal._defaults import TIMEOUT_SECONDS
from shoal._operations.fetching import Fetching
from shoal._operations.operation import Operation
from shoal._replication.reports import CopiesInfo, CopiesSummary, HolderInfo, OwnCopies
from shoal._units import format_count
from shoal.errors import InvalidInput, NotFound, ShoalError, Unreachable

if TYPE_CHECKING:
    from shoal._operations.call import Call
    from shoal._replication.replication import Replication
    from shoal._versions.publishing.publisher import Publication
    from shoal_protocol.formats import Cid
    from shoal_protocol.replication.wishes import Wish

T = TypeVar("T")

WISH_MAY_STAND = "if the wish for copies had been made, it stands. `shoal copies` lists it."


def replication_of(call: "Call[Any]") -> "Replication":
    if call.core.replication is None:
        raise InvalidInput(
            f"copies are kept by the members of a private swarm, and the repo "
            f"{call.node.config.repo} is in none. Start one with `shoal daemon --private`, or "
            "choose another repo with --repo."
        )
    return call.core.replication


async def prepare_wish(call: "Call[Any]", copies: int | None, *, least: int = 1) -> None:
    """Refuse before a long add what would fail after it."""
    from shoal_protocol.replication.wishes import MAX_COPIES

    if copies is None:
        return
    if isinstance(copies, bool) or not least <= copies <= MAX_COPIES:
        withdraw = " `shoal copies set CID 0` withdraws a wish." if copies == 0 else ""
        raise InvalidInput(
            f"copies takes a number from {least} to {MAX_COPIES}, not {copies}.{withdraw}"
        )
    await replication_of(call).prepare(is_new_wish=copies > 0)


async def see_through(
    call: "Call[Any]",
    wishes: Sequence["Wish"],
    *,
    wait: bool,
    timeout: float,
    is_version: bool = False,
) -> list[str]:
    """Wait until the wishes are met, or else say why they may not be. Returns the warnings."""
    if not wishes:
        return []
    replication, wanted = replication_of(call), wishes[0].wanted
    warnings = []
    if wait:
        met = await replication.wait(wishes, call.progress, timeout, is_version=is_version)
        if met.wish.root != wishes[0].root:
            warnings.append(f"a newer version, {met.wish.cid}, has the copies in its place.")
        elif met.holders == [call.core.host.id]:
            warnings.append("its only copy is on this machine, since no other could take it.")
    elif not (replication.service.is_serving or await replication.hand_on()):
        warnings.append("no copy is made until `shoal daemon` runs on this repo.")
    elif obstacle := await replication.reports.obstacle(wishes[0]):
        warnings.append(f"it will be short of copies: {obstacle}.")
    if (most := (await replication.reports.info(wishes[0].cid))["wanted"]) > wanted:
        warnings.append(
            f"another wish asks for {most} copies of it, so that many are kept. "
            f"`shoal copies set {wishes[0].cid} {wanted}` replaces every wish."
        )
    return warnings


async def wish_for_pinned(
    call: "Call[Any]",
    cid: "Cid",
    copies: int | None,
    name: str,
    manifest: "Cid | None" = None,
    *,
    ttl: float | None,
    wait: bool,
    timeout: float,
) -> None:
    if copies:
        wishes = await replication_of(call).add_wish(cid, copies, name, manifest)
        call.warnings += await see_through(call, wishes, wait=wait, timeout=timeout)
        if ttl:
            call.warnings.append(
                "only the pin on this machine lapses. The copies stay until "
                f"`shoal copies set {cid} 0`."
            )


async def wish_for_version(
    call: "Call[Any]", name: str, published: "Publication", copies: int | None, *, wait: bool
) -> list["Wish"]:
    if (replication := call.core.replication) is None:
        return []
    wishes = await replication.carry_wish(name, published.cid, copies)
    if not wishes and copies is None and await replication.reports.had_copies(name):
        cause = (
            f"gets no copies, since those of {name!r} have been withdrawn. "
            "Give --copies N to have them again"
        )
        if wait:
            raise NotFound(f"{published.cid} is published, but {cause}, or --copies 0.")
        published.warnings.append(f"it {cause}.")
    return wishes


def _no_copy_yet(wishes: Sequence["Wish"]) -> str:
    contents = list({it.root: it for it in wishes if not it.parent}.values()) or wishes
    more = f" and {len(contents) - 1:,} more" if contents[1:] else ""
    return f"no other machine has a copy of {contents[0].name or contents[0].cid}{more} yet"


async def stop_warning(replication: "Replication | None") -> str | None:
    """What the user should know before this node stops."""
    with suppress(ShoalError):  # Nothing may keep it from stopping.
        if replication and (wishes := await replication.reports.uncopied(pinned=True)):
            return f"{_no_copy_yet(wishes)}. None is made until `shoal daemon` runs here again."
    return None


async def sources_to_spare(call: "Call[Never]") -> list["Cid"]:
    """For `gc` to keep: unpinned content for which this node wished copies that are yet to be made.

    What a holder has fetched of another member's wish is only a part, and may go.
    """
    replication, store = call.core.replication, call.core.store
    wishes = await replication.reports.uncopied(pinned=False) if replication else []
    unpinned = [it for it in wishes if it.author == call.core.host.id]
    sizes = await store.sizes([it.cid for it in unpinned])
    stored = [it for it, size in zip(unpinned, sizes, strict=True) if size]
    if any(not it.parent for it in stored):
        call.warnings.append(
            f"{_no_copy_yet(stored)}, so its blocks stay. `shoal copies set CID 0` lets them go."
        )
    return [it.cid for it in stored]


async def _resolve(
    call: "Call[Never]", text: str, timeout: float, look_up: Callable[[str], Awaitable[T | None]]
) -> "Cid | T":
    """The root of a CID or any other target. Other text is a name, and goes to `look_up`."""
    from shoal._files.paths import parse_path
    from shoal_protocol.formats import Cid

    try:
        root, segments = parse_path(text)
    except InvalidInput as error:
        if named := await look_up(text.rstrip("/")):
            return named
        raise InvalidInput(f"`shoal copies` lists no name {text[:100]!r}, and {error}") from None
    if isinstance(root, Cid) and not segments:
        return root
    async with call.core.resolver.open(text, timeout=timeout, progress=call.progress) as opened:
        return opened[1].cid


class CopiesResult(TypedDict):
    copies: list[CopiesInfo]
    """By name."""
    names: dict[str, str]
    """Those of the machines that `copies` has the IDs of."""


def _result(call: "Call[Never]", infos: list[CopiesInfo]) -> CopiesResult:
    assert call.core.membership
    ids = {
        peer for info in infos for peer in (*info["holders"], *info["offline"], *info["copying"])
    }
    names = {str(profile.member): profile.name for profile in call.core.membership.store.profiles}
    return {
        "copies": sorted(infos, key=lambda info: (info["name"], info["cid"])),
        "names": {peer: name for peer, name in names.items() if peer in ids},
    }


class ListCopies(Operation[CopiesResult, Never], name="copies", network=True):
    """It asks every holder first, so the answer is current."""

    target: str | None = None
    short: bool = False
    withdrawn: bool = False
    timeout: float = TIMEOUT_SECONDS

    async def run(self, call: "Call[Never]") -> CopiesResult:
        replication = replication_of(call)
        call.progress.waiting_for = "the holders to answer"
        silent = await replication.service.catch_up(self.timeout)
        call.warn_if_excluded()
        if doubt := await replication.reports.why_out_of_date():
            call.warnings.append(f"this may be out of date: {doubt}.")
        if self.target is None:
            infos = await replication.reports.infos(self.short, self.withdrawn, silent)
        else:
            found = await _resolve(call, self.target, self.timeout, replication.reports.roots_named)
            roots = found if isinstance(found, list) else [found]
            infos = [await replication.reports.info(root, silent) for root in roots]
        return _result(call, infos)


class SetCopies(Fetching[CopiesResult, Never], name="copies/set"):
    target: str
    count: int
    wait: bool = False

    @property
    def what_goes_on(self) -> str | None:
        return WISH_MAY_STAND if self.wait else None

    async def run(self, call: "Call[Never]") -> CopiesResult:
        from shoal._replication.names import PublishedName

        await prepare_wish(call, self.count, least=0)
        replication, fetch = replication_of(call), await self.fetch_options(call)
        reports = replication.reports
        call.progress.waiting_for = "the holders to answer"
        await replication.service.catch_up(self.timeout)
        call.progress.waiting_for = ""
        target = await _resolve(call, self.target, self.timeout, reports.meaning_of)
        try:
            if isinstance(target, PublishedName):
                roots, wishes = await replication.set_versions(target, self.count)
                wishes = wishes[:1]  # The older versions are let go once this one is safe.
            else:
                roots, wishes = [target], await replication.set_wanted(target, self.count, **fetch)
        except NotFound as error:
            if not self.count and (doubt := await reports.why_out_of_date()):
                raise Unreachable(f"cannot tell whether {target} has copies: {doubt}.") from error
            raise
        call.warn_if_excluded()
        call.warnings += await see_through(call, wishes, wait=self.wait, timeout=self.timeout)
        if not self.count and await reports.ends_versions(roots[0]):
            call.warnings.append("later versions get no copies either, until `publish --copies N`.")
        if not wishes and not await replication.hand_on():
            call.warnings.append("no other member has heard of it yet.")
        infos = [await reports.info(root) for root in (roots[:1] if self.count else roots)]
        for cid in [it["cid"] for it in infos if it["wanted"] and not self.count]:
            call.warnings.append(f"another wish keeps {cid}. `shoal copies set {cid} 0` ends it.")
        return _result(call, infos)


class HoldersResult(TypedDict):
    holders: list[HolderInfo]


class ListHolders(Operation[HoldersResult, Never], name="copies/holders", network=True):
    timeout: float = TIMEOUT_SECONDS

    async def run(self, call: "Call[Never]") -> HoldersResult:
        replication = replication_of(call)
        call.progress.waiting_for = "the holders to answer"
        await replication.service.catch_up(self.timeout)
        return {"holders": await replication.reports.holders()}


class RetireResult(TypedDict):
    retiring: bool
    here: OwnCopies | None


class Retire(Operation[RetireResult, Never], name="copies/retire"):
    """Returns once this machine may be switched off. It stays retired until `cancel`."""

    cancel: bool = False
    timeout: float = TIMEOUT_SECONDS

    @property
    def what_goes_on(self) -> str | None:
        return "the daemon goes on handing over. `shoal copies retire --cancel` stops that."

    async def run(self, call: "Call[Never]") -> RetireResult:
        replication = replication_of(call)
        await replication.service.set_retiring(not self.cancel)
        if not self.cancel:
            await replication.until_handed_over(call.progress, self.timeout)
        summary = await replication.reports.summary()
        here = summary["here"] if summary else None
        if not self.cancel:
            await self._warn_of_the_rest(call, summary)
        return {"retiring": not self.cancel, "here": here}

    async def _warn_of_the_rest(self, call: "Call[Never]", summary: CopiesSummary | None) -> None:
        if pins := await replication_of(call).reports.pins_without_wish():
            call.warnings.append(
                f"this machine may be the only one to have {format_count(len(pins), 'pin')} for "
                f"which no copies are wanted, such as {pins[0].name or pins[0].cid}. To keep one, "
                "run `shoal copies set CID N --wait`."
            )
        if summary and (withdrawn := summary["here"]["withdrawn"]):
            call.warnings.append(
                f"withdrawn copies are not handed over, and this machine has {withdrawn:,}. "
                "`shoal copies --withdrawn` lists them."
            )
        if summary and summary["short"]:
            call.warnings.append(
                f"the swarm is short of copies of {format_count(summary['short'], 'root')} that "
                "this machine does not have. `shoal copies --short` says why."
            )


class PurgeResult(TypedDict):
    dropped: int


class PurgeCopies(Operation[PurgeResult, Never], name="copies/purge"):
    target: str | None = None
    timeout: float = TIMEOUT_SECONDS

    @property
    def what_goes_on(self) -> str | None:
        return "the daemon goes on dropping them. `shoal copies set CID N` keeps one that is left."

    async def run(self, call: "Call[Never]") -> PurgeResult:
        replication = replication_of(call)
        call.progress.waiting_for = "other members to confirm that no new wish exists"
        await replication.service.catch_up(self.timeout)
        which = None
        if self.target is not None:
            which = await _resolve(call, self.target, self.timeout, replication.reports.meaning_of)
        return {"dropped": await replication.purge(which, self.timeout)}
