"""pin, gc and fsck."""

from collections.abc import Iterator, Sequence

import click

from shoal._cli import options
from shoal._cli.output import date, hint, note, report, size, table
from shoal._cli.run import run
from shoal._operations.storage import (
    AddPin,
    Fsck,
    FsckResult,
    Gc,
    ListPins,
    PinInfo,
    RemovePin,
    Repair,
)
from shoal._operations.types import warnings_in
from shoal._store.repo_files import is_repo
from shoal._units import format_count
from shoal.errors import CorruptData, ShoalError


@options.group
def pin() -> None:
    """Keep content for good, or let it go.

    What is added is pinned. What is only fetched is cached, and makes way when space is short.

    \b
    Example:
      shoal pin add CID
    """


@pin.command("add")
@click.option("--name", default=AddPin.name, help="A name to know the pin by.")
@options.ttl_option
@options.copies_option
@click.option("--wait", is_flag=True, help="Return only once the --copies are durable.")
@options.reads
@options.reports
def pin_add(
    target: str,
    name: str,
    ttl: float | None,
    copies: int | None,
    wait: bool,
    peers: Sequence[str],
    timeout: float,
) -> None:
    """Fetch what is missing, and return once all of it is durable.

    \b
    Example:
      shoal pin add CID --name backup --ttl 30d
    """
    pinned = run(AddPin(target, name, ttl, copies, wait, peers=peers, timeout=timeout))
    report(pinned, [pinned["cid"]])


@pin.command("rm")
@click.argument("cid", metavar="CID|NAME")
@options.reports
def pin_rm(cid: str) -> None:
    """Remove a pin, by its CID or by its name.

    If the content has pins of several kinds, only those of one kind go: your recursive pin, or
    else its direct pin, or else those kept for the pinning service.

    \b
    Example:
      shoal pin rm CID && shoal gc
    """
    removed = run(RemovePin(cid))
    report(removed, [removed["cid"]])
    if not warnings_in(removed):
        hint("Unpinned. `shoal gc` frees the space now.")


@pin.command("ls")
@options.reports
def pin_ls() -> None:
    """List the pins, oldest first.

    If some are direct pins, or are kept for the pinning service, a column gives each one's kind.

    \b
    Example:
      shoal pin ls --json | jq -r '.pins[].cid'
    """
    listed = run(ListPins())
    headings = ["cid", "size", "expires", "name"]
    if any(item.get("kind") in ("direct", "request") for item in listed["pins"]):
        headings.insert(-1, "kind")
    rows = ([cells[heading] for heading in headings] for cells in map(_cells, listed["pins"]))
    report(listed, table(headings, rows))
    if not listed["pins"]:
        hint("Nothing is pinned.")


def _cells(item: PinInfo) -> dict[str, object]:
    expires = date(item["expires"]) if item["expires"] else "never"
    return {**item, "size": size(item["size"]), "expires": expires}


@click.command()
@click.option("--dry-run", is_flag=True, help="Print the plan, and change nothing.")
@options.reports
def gc(dry_run: bool) -> None:
    """Remove all that no pin keeps, and give the space back.

    \b
    Example:
      shoal gc --dry-run
    """
    done = run(Gc(dry_run))
    freed, blocks = size(done["freed_bytes"]), format_count(done["blocks"], "block")
    packs, compacted = format_count(done["packs_removed"], "pack"), done["packs_compacted"]
    if dry_run:
        line = f"Would free {freed}: remove {blocks}, delete {packs}, compact {compacted:,}."
    else:
        line = f"Freed {freed}: removed {blocks}, deleted {packs}, compacted {compacted:,}."
    report(done, [line])


@click.command()
@click.option("--repair", is_flag=True, help="Fetch what the damaged pins lack.")
@options.fetches
@options.reports
def fsck(repair: bool, peers: Sequence[str], timeout: float) -> None:
    """Check every block against its hash, and every pin for wholeness.

    Exits with 5 if it finds damage, or with --repair, if damage remains.
    Exits with 1 if something could not be checked.

    \b
    Example:
      shoal fsck --repair
    """
    if not is_repo(repo := options.chosen_repo()):
        note(f"shoal: warning: {repo} is no repo yet, so there is nothing in it to check.")
    found = run(Repair(peers=peers, timeout=timeout) if repair else Fsck())
    report(found, _findings(found))
    if found["damaged_pins"]:
        advice = (
            "Add the content again, or name a peer that has it with --from. If files that were "
            "added in place have changed for good, remove the old pin with `shoal pin rm CID`."
            if repair
            else "`shoal fsck --repair` fetches what is missing."
        )
        raise CorruptData(f"{format_count(len(found['damaged_pins']), 'pin')} damaged. {advice}")
    if found.get("unreadable_blocks"):
        raise ShoalError(
            f"{format_count(found['unreadable_blocks'], 'block')} could not be read, and so not "
            "checked. They are kept. Make the files above readable, and run this again."
        )
    if unchecked := found.get("unchecked_pins"):
        raise ShoalError(f"{format_count(len(unchecked), 'pin')} could not be checked in full.")
    if not found["ok"]:
        raise CorruptData("bad blocks were found and dropped. No pin needed them.")


def _findings(found: FsckResult) -> Iterator[str]:
    yield from (f"mended: {repair}" for repair in found["repairs"])
    yield from (f"bad block: {cid}" for cid in found["bad_blocks"])
    yield from found.get("read_errors", ())
    for state, pins in (
        ("repaired", found.get("repaired_pins", ())),
        ("damaged", found["damaged_pins"]),
        ("unchecked", found.get("unchecked_pins", ())),
    ):
        for item in pins:
            reason = f" ({item['reason']})" if "reason" in item else ""
            yield f"{state} pin: {item['cid']} {item['name']}".rstrip() + reason
    checked = f"{format_count(found['blocks'], 'block')}, {size(found['checked_bytes'])}"
    yield f"Checked {checked}{': all is well' if found['ok'] else ''}."
