"""CAR files and inclusion proofs. They stream in and out as bytes."""

from typing import TYPE_CHECKING, Never, NotRequired, TypedDict

from shoal._operations.fetching import Reading
from shoal._operations.operation import Operation
from shoal_protocol import Buffer

if TYPE_CHECKING:
    from shoal._operations.call import Call


class ExportResult(TypedDict):
    cid: NotRequired[str]
    size: int


class ExportCar(Reading[ExportResult, Buffer], name="car/export"):
    async def run(self, call: "Call[Buffer]") -> ExportResult:
        from shoal._files.car import export_car

        async with self.open(call, follow_manifests=False) as (session, entry):
            size = await call.emit_all(export_car(session, entry, identity_blocks=True))
        return {"cid": str(entry.cid), "size": size}


class ImportResult(TypedDict):
    roots: list[str]
    incomplete: list[str]
    blocks: int
    size: int
    unreadable: list[str]
    warnings: list[str]


class ImportCar(Operation[ImportResult, Never], name="car/import"):
    async def run(self, call: "Call[Never]") -> ImportResult:
        imported = await call.core.car_importer.run(call.source, call.progress)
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


class MakeProof(Reading[ExportResult, Buffer], name="proof/make"):
    offset: int = 0

    async def run(self, call: "Call[Buffer]") -> ExportResult:
        from shoal._files.proof import make_proof

        fetch = await self.fetch_options(call, self.target)
        del fetch["progress"]  # A proof is a few blocks, with no total to show.
        proof = await make_proof(call.core.resolver, self.target, self.offset, **fetch)
        await call.emit(proof)
        return {"size": len(proof)}
