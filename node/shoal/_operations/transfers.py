"""Listing the fetches that are under way, and cancelling one."""

from contextlib import suppress
from typing import TYPE_CHECKING, Never, TypedDict

from shoal._operations.operation import Operation
from shoal._paths import to_text
from shoal._progress import ProgressReport, ProgressState
from shoal.errors import NotFound, ShoalError

if TYPE_CHECKING:
    from shoal._node import Core
    from shoal._operations.call import Call
    from shoal_protocol.formats import Cid

MAX_SHOWN_TRANSFERS = 12
MAX_LABEL_CHARACTERS = 200
_ID_BYTES = 12


class TransferInfo(ProgressReport):
    id: str
    """Random, so that it never comes to mean another transfer, even after a restart."""
    label: str
    active: bool
    cancelled: bool
    sources: list[int]
    """Where each of the first blocks came from, as an index into `legend`. A peer ID for each
    block would be 50 times larger."""
    legend: list[str | None]


class TransfersResult(TypedDict):
    transfers: list[TransferInfo]
    """Fetches under way, then the last few that ended."""
    active: int


class ListTransfers(Operation[TransfersResult, Never], name="transfers"):
    async def run(self, call: "Call[Never]") -> TransfersResult:
        core = call.core
        active = [p for p in core.sessions.transfers if p.fetched_bytes or p.waiting_for]
        ended = list(call.node.recent_fetches)
        shown = [await _describe(core, each, True) for each in active[:MAX_SHOWN_TRANSFERS]]
        shown += [await _describe(core, each, False) for each in ended]
        return {"transfers": shown, "active": len(active)}


class CancelTransfer(Operation[dict[str, object], Never], name="transfers/cancel"):
    """Ends the whole operation or HTTP request that a transfer belongs to. Returns at once."""

    id: str

    async def run(self, call: "Call[Never]") -> dict[str, object]:
        # An operation may be between two sessions, and an HTTP download has only its session.
        for progress in (*call.node.running.values(), *call.core.sessions.transfers):
            if progress.id == self.id and progress.cancel and progress.cancel():
                progress.cancelled = True
                return {}
        raise NotFound("that transfer has already ended.")


async def _describe(core: "Core", progress: ProgressState, active: bool) -> TransferInfo:
    progress.id = progress.id or core.env.secret(_ID_BYTES).hex()
    label = progress.label or await _name_of_target(core, progress.target)
    legend = {source: number for number, source in enumerate(dict.fromkeys(progress.sources))}
    return {
        **progress.report(),
        "id": progress.id,
        "label": label[:MAX_LABEL_CHARACTERS],
        "active": active,
        "cancelled": progress.cancelled,
        "sources": [legend[source] for source in progress.sources],
        "legend": list(legend),
    }


async def _name_of_target(core: "Core", target: str) -> str:
    """The last segment of a path, or the name that this node knows a CID by, or else `target`."""
    from shoal._files.paths import parse_path
    from shoal_protocol import FormatError
    from shoal_protocol.formats import Cid

    with suppress(ShoalError, FormatError):  # The transfer reports these to its own caller.
        path = parse_path(target)
        if path.segments:
            return to_text(path.segments[-1])
        if isinstance(path.root, Cid):
            return await _stored_name(core, path.root) or str(path.root)
    return target


async def _stored_name(core: "Core", cid: "Cid") -> str:
    """The name in the CID's pin, or in the manifest that the CID stands for."""
    from shoal_protocol.formats import DAG_PB, RAW, manifest

    if (pin := await core.store.find_pin(cid)) and pin.name:
        return pin.name
    if cid.codec in (RAW, DAG_PB):
        return ""
    [block] = await core.store.read([cid])
    found = None if block is None else manifest.decode(cid, block)
    return found.name if found else ""
