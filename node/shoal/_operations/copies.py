"""Showing and changing how many copies of content a private swarm keeps."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Never, TypedDict, TypeVar

from shoal._defaults import TIMEOUT_SECONDS
from shoal._operations.fetching import Fetching
from shoal._operations.operation import Operation
from shoal._operations.wishes import WISH_MAY_STAND, prepare_wish, replication_of, see_through
from shoal._replication.reports import CopiesInfo, CopiesSummary, HolderInfo, OwnCopies
from shoal._units import format_count
from shoal.errors import InvalidInput, NotFound, Unreachable

if TYPE_CHECKING:
    from shoal._operations.call import Call
    from shoal_protocol.formats import Cid

T = TypeVar("T")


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
