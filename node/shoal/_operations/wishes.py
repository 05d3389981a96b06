"""The steps that concern copies in other operations: add, pin, publish, gc and stop."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Never

from shoal.errors import InvalidInput, NotFound, ShoalError

if TYPE_CHECKING:
    from shoal._operations.call import Call
    from shoal._replication.replication import Replication
    from shoal._versions.publishing.publisher import Publication
    from shoal_protocol.formats import Cid
    from shoal_protocol.replication.wishes import Wish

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
