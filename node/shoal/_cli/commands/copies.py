"""copies."""

from collections.abc import Iterator, Sequence
from typing import Any

import click

from shoal._cli import options
from shoal._cli.output import hint, report, size, table
from shoal._cli.run import run
from shoal._operations.copies import (
    CopiesResult,
    ListCopies,
    ListHolders,
    PurgeCopies,
    Retire,
    SetCopies,
)
from shoal._paths import from_local
from shoal._units import format_count

_SHOW = "show"


class _CopiesGroup(click.Group):
    """Whatever is no subcommand is the CID to show."""

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in self.commands:
            if len(args) > 1 and not args[1].startswith("-"):
                ctx.fail("To change the number of copies, run `shoal copies set CID N`.")
            args = [_SHOW, *args]
        return super().resolve_command(ctx, args)


@click.group(cls=_CopiesGroup, invoke_without_command=True, subcommand_metavar="[CID|NAME|COMMAND]")
@click.option("--short", is_flag=True, help="Only what has too few copies online.")
@click.option("--withdrawn", is_flag=True, help="What is no longer wanted, and is still held.")
@options.timeout_option()
@options.reports
def copies(short: bool, withdrawn: bool, timeout: float) -> None:
    """Show or change how many copies a private swarm keeps.

    A copy counts once it is whole, verified and synced on a member that offers space, and while
    that member is online.

    \b
    Examples:
      shoal copies
      shoal copies CID
      shoal copies set CID 3 --wait
    """
    if click.get_current_context().invoked_subcommand is None:
        _report(listed := run(ListCopies(None, short, withdrawn, timeout)))
        if not listed["copies"]:
            none_wanted = "No copies are wanted. `shoal add PATH --copies N` asks for some."
            hint("Nothing is." if short or withdrawn else none_wanted)


@copies.command(_SHOW)
@click.argument("target", metavar="CID|NAME")
@options.timeout_option()
@options.reports
def copies_show(target: str, timeout: float) -> None:
    """Show the copies of one root. The word `show` may be left out.

    \b
    Example:
      shoal copies show CID --json | jq '.copies[0].holders'
    """
    _report(run(ListCopies(from_local(target), timeout=timeout)))


@copies.command("set")
@click.argument("target", metavar="CID|NAME")
@click.argument("count", metavar="N", type=click.IntRange(0))
@click.option("--wait", is_flag=True, help="Return only once the copies are durable.")
@options.fetches
@options.reports
def copies_set(target: str, count: int, wait: bool, peers: Sequence[str], timeout: float) -> None:
    """Ask for N copies. With 0, withdraw the wish.

    Withdrawn copies stay for a week, so that a mistake can be undone by setting a number again.

    \b
    Examples:
      shoal copies set CID 3 --wait
      shoal copies set CID 0
    """
    _report(run(SetCopies(from_local(target), count, wait, peers=peers, timeout=timeout)))


@copies.command("holders")
@options.timeout_option()
@options.reports
def copies_holders(timeout: float) -> None:
    """List the members that offer space, and how full they are.

    \b
    Example:
      shoal copies holders
    """
    listed = run(ListHolders(timeout))
    rows = (
        (
            it["name"] or it["id"],
            "online" if it["online"] else "offline",
            it["zone"] or "-",
            *(size(it[key]) for key in ("offer", "kept", "used", "free")),
        )
        for it in listed["holders"]
    )
    report(listed, table(("name", "state", "zone", "offer", "wanted", "used", "free"), rows))
    if not listed["holders"]:
        hint("No member offers space. Run `shoal daemon --offer SIZE` on those that should.")


@copies.command("retire")
@click.option("--cancel", is_flag=True, help="Have this machine hold copies again.")
@options.timeout_option()
@options.reports
def copies_retire(cancel: bool, timeout: float) -> None:
    """Hand this machine's copies over, and say when it is safe to switch off.

    The machine takes no more copies, also after a restart, until --cancel.

    \b
    Example:
      shoal copies retire && shoal stop
    """
    done = run(Retire(cancel, timeout))
    safe = "No wanted copy depends on this machine. It is safe to switch it off."
    report(done, ["This machine holds copies again, if it offers space." if cancel else safe])


@copies.command("purge")
@click.argument("target", metavar="[CID|NAME]", required=False)
@options.timeout_option()
@options.reports
def copies_purge(target: str | None, timeout: float) -> None:
    """Drop this machine's withdrawn copies now, and not after a week.

    That frees their part of the offer. Old versions are among them. It cannot be undone.

    \b
    Example:
      shoal copies --withdrawn && shoal copies purge
    """
    done = run(PurgeCopies(target and from_local(target), timeout))
    report(done, [f"Dropped {format_count(done['dropped'], 'root')}."])
    if not done["dropped"]:
        hint("This drops only the copies on this machine. Run it on each holder.")


def _report(listed: CopiesResult) -> None:
    report(listed, table(("cid", "copies", "size", "name", "holders"), _rows(listed)))


def _rows(listed: CopiesResult) -> Iterator[tuple[str, ...]]:
    for it in listed["copies"]:
        holders = ", ".join(sorted(listed["names"].get(peer, peer) for peer in it["holders"]))
        unwanted = "withdrawn" if it["holders"] or it["offline"] else "no copies are wanted"
        remark = it["reason"] if it["wanted"] else unwanted
        where = " ".join(filter(None, [holders, remark and f"({remark})"]))
        count = f"{len(it['holders'])}/{it['wanted']}"
        yield it["cid"], count, size(it["size"]), it["name"] or "-", where
