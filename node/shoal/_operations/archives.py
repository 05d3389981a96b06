"""CAR files and inclusion proofs. They pass through the call's input and output."""

from collections.abc import Sequence

from shoal._files import car, proof
from shoal._http.control.wire import Document
from shoal._operations.call import TIMEOUT_SECONDS, Call
from shoal._operations.table import operation


@operation("car/export", network=True)
async def car_export(
    call: Call, *, target: str, peers: Sequence[str] = (), timeout: float = TIMEOUT_SECONDS
) -> Document:
    async with call.open(target, peers, timeout, follow_manifests=False) as (session, entry):
        size = await call.send(car.export_car(session, entry, identity_blocks=True))
    return {"cid": str(entry.cid), "size": size}


@operation("car/import")
async def car_import(call: Call) -> Document:
    imported = await car.import_car(call.core, call.source, progress=call.progress)
    warnings = [f"{root} is not pinned: {why}." for root, why in imported.unreadable.items()]
    if not imported.roots and not imported.incomplete:
        warnings.append(
            "the CAR names no root, so nothing was pinned. Its blocks stay as cache until they "
            "are evicted or collected; pin the CIDs that you want to keep."
        )
    return {
        "roots": [str(root) for root in imported.roots],
        "incomplete": [str(root) for root in imported.incomplete],
        "blocks": imported.blocks,
        "size": imported.size,
        "unreadable": [str(root) for root in imported.unreadable],
        "warnings": warnings,
    }


@operation("proof/make", network=True)
async def proof_make(
    call: Call,
    *,
    target: str,
    offset: int,
    peers: Sequence[str] = (),
    timeout: float = TIMEOUT_SECONDS,
) -> Document:
    made = await proof.make_proof(
        call.core, target, offset, timeout=timeout, peers=await call.sources(target, peers, timeout)
    )
    await call.sink(made)
    return {"size": len(made)}
