"""car and proof."""

from collections.abc import Sequence

import click

from shoal._cli import options
from shoal._cli.options import PATH, SIZE
from shoal._cli.output import report
from shoal._cli.run import run, run_to_file, writing
from shoal._operations.archives import ExportCar, ImportCar, MakeProof
from shoal._platform.pipes import reading
from shoal.errors import InvalidInput, NotFound

MAX_PROOF_BYTES = 256 * 1024 * 1024


@options.group
def car() -> None:
    """Move content as CAR files, which every IPFS program reads.

    \b
    Example:
      shoal car export CID -o photos.car
    """


@car.command("export")
@click.option("-o", "--output", type=PATH, default="-", help="The file. Default: stdout.")
@options.force_option
@options.reads
@options.reports
def car_export(target: str, output: str, force: bool, peers: Sequence[str], timeout: float) -> None:
    """Write everything under a CID as a CAR v1.

    \b
    Example:
      shoal car export CID | ssh host shoal car import -
    """
    run_to_file(ExportCar(target, peers=peers, timeout=timeout), output, force)


@car.command("import")
@click.argument("file", type=PATH)
@options.reports
def car_import(file: str) -> None:
    """Verify and store a CAR v1 or v2, and pin its complete roots.

    Exits with 0 if every root was pinned, 3 if only some were, and 2 or 5 if none was.
    The blocks of a CAR that names no root are cached.

    \b
    Example:
      shoal car import photos.car
    """
    with reading(file) as source:
        imported = run(ImportCar(), source=source)
    report(imported, imported["roots"])
    if not imported["incomplete"]:
        return
    unreadable = imported.get("unreadable", ())
    if lacking := ", ".join(root for root in imported["incomplete"] if root not in unreadable):
        cause = (
            f"the CAR lacks blocks of {lacking}, and may be cut short. Its blocks stay as cache. "
            "Get it again, or fetch the rest with `shoal pin add`."
        )
    else:
        cause = (
            f"Shoal cannot tell which blocks belong to {', '.join(unreadable)}. They stay only as "
            "cache, so keep the CAR, or store it as a file with `shoal add`."
        )
    if not imported["roots"]:
        raise InvalidInput(f"nothing was pinned: {cause}")
    raise NotFound(f"not every root was pinned: {cause}")


@options.group
def proof() -> None:
    """Prove, offline, that a chunk belongs to a CID.

    \b
    Example:
      shoal proof make CID --offset 5MiB -o chunk.proof
    """


@proof.command("make")
@click.option(
    "--offset", type=SIZE, default=MakeProof.offset, metavar="N", help="Any byte of the chunk."
)
@click.option("-o", "--output", type=PATH, default="-", help="The file. Default: stdout.")
@options.force_option
@options.reads
@options.reports
def proof_make(
    target: str, offset: int, output: str, force: bool, peers: Sequence[str], timeout: float
) -> None:
    """Write the path of blocks from the root to one chunk.

    \b
    Example:
      shoal proof make CID --offset 5MiB -o chunk.proof
    """
    run_to_file(MakeProof(target, offset, peers=peers, timeout=timeout), output, force)


@proof.command("verify")
@click.argument("file", type=PATH)
@click.argument("target", metavar="CID[/PATH]")
@click.option("-o", "--output", type=PATH, help="Also write the proven chunk to this file.")
@options.force_option
@options.reports
def proof_verify(file: str, target: str, output: str | None, force: bool) -> None:
    """Check a proof, with no repo and no network. Exits with 5 if it is false.

    \b
    Example:
      shoal proof verify chunk.proof CID
    """
    from shoal._files.proof import verify_proof

    data = bytearray()
    with reading(file) as source:
        for piece in source:
            data += piece
            if len(data) > MAX_PROOF_BYTES:
                raise InvalidInput(f"{file} is too large to be a proof.")
    proven = verify_proof(bytes(data), target)
    if output is not None:
        with writing(output, force) as write:
            write(bytes(proven.data))
    path = b"/".join(proven.path).decode(errors="surrogateescape")
    result = {
        "cid": str(proven.cid),
        "path": path,
        "offset": proven.offset,
        "length": len(proven.data),
        "file_size": proven.file_size,
    }
    span = f"{len(proven.data):,} bytes at offset {proven.offset:,}"
    if output != "-":
        report(result, [f"Proven: {span} of {path or target}, which has {proven.file_size:,}."])
