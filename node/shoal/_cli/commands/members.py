"""members and invite."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import click

from shoal._cli import options
from shoal._cli.output import date, hint, note, report, table
from shoal._cli.run import run
from shoal._defaults import MEMBERS_TIMEOUT_SECONDS
from shoal._operations.invites import MakeInvite, RevokeInvites
from shoal._operations.members import (
    AddMembers,
    ListMembers,
    MembersResult,
    PreviewClosing,
    RemoveMembers,
)
from shoal._operations.roster_changes import MachineInfo, SpreadResult
from shoal._paths import from_local
from shoal._units import format_peer
from shoal.errors import ShoalError

_timeout_option = click.option(
    "--timeout",
    type=options.DURATION,
    default=MEMBERS_TIMEOUT_SECONDS,
    metavar="SECONDS",
    help=f"How long other members have to answer. Default: {MEMBERS_TIMEOUT_SECONDS:g}.",
)
_yes_option = click.option(
    "-y", "--yes", is_flag=True, help="Do not ask before the swarm is first limited to its members."
)
_force_option = click.option(
    "-f", "--force", is_flag=True, help="Even though this machine has been removed."
)
_machines_argument = click.argument(
    "machines",
    metavar="ID|NAME...",
    nargs=-1,
    required=True,
    callback=lambda ctx, param, given: [from_local(each) for each in given],
)


@click.group(cls=options.SuggestingGroup, invoke_without_command=True)
@_timeout_option
@options.reports
def members(timeout: float) -> None:
    """List a private swarm's members, or add and remove them.

    \b
    Examples:
      shoal members
      shoal members remove laptop
    """
    if click.get_current_context().invoked_subcommand is None:
        listed = run(ListMembers(timeout))
        report(listed, table(("name", "state", "invited by", "id"), _rows(listed)))
        if not listed["closed"]:
            hint("Any other machine that has the swarm key can join too.")


def _rows(listed: MembersResult) -> Iterator[tuple[str, ...]]:
    machines = (*listed["members"], *listed["removed"])
    names: dict[str | None, str] = {it["id"]: it["name"] for it in machines if it["name"]}

    def short(peer: str | None) -> str:
        return names.get(peer) or (f"...{peer[-6:]}" if peer else "-")

    for member in listed["members"]:
        seen = member["last_seen"]
        offline = f"last seen {date(seen)}" if seen else "offline"
        state = "this machine" if member["is_self"] else "online" if member["online"] else offline
        yield member["name"] or "-", state, short(member["invited_by"]), member["id"]
    for former in listed["removed"]:
        state = (
            f"{'left out' if former['left_out'] else 'removed'} by {short(former['removed_by'])}"
        )
        yield former["name"] or "-", state, "-", former["id"]


@members.command("remove")
@_machines_argument
@click.option("--with-invitees", is_flag=True, help="Also all that they invited, and so on.")
@_force_option
@_yes_option
@_timeout_option
@options.reports
def members_remove(
    machines: Sequence[str], with_invitees: bool, force: bool, yes: bool, timeout: float
) -> None:
    """Shut machines out of the swarm.

    Each member that hears of it drops them, and refuses them from then on. Every invite that has
    been made so far stops working. A removed machine keeps the content that it has.

    \b
    Example:
      shoal members remove laptop
    """
    confirmed = not yes and _ask_before_closing(PreviewClosing(machines, with_invitees, force))
    with _past_cancelling():
        done = run(RemoveMembers(machines, with_invitees, force, confirmed, timeout))
    report(done, [*_labels("Removed", done["removed"]), *_spread_lines(done)])


@members.command("add")
@_machines_argument
@_force_option
@_timeout_option
@options.reports
def members_add(machines: Sequence[str], force: bool, timeout: float) -> None:
    """Admit machines by their peer IDs.

    This is for Kubo and Shoal's first release, which need the swarm key too, and to undo a removal.
    Other machines join with an invite.

    \b
    Example:
      shoal members add "$(ssh nas ipfs id -f '<id>')"
    """
    with _past_cancelling():
        done = run(AddMembers(machines, force, timeout))
    report(done, _labels("Added", done["added"]))


@click.command()
@click.option("--once", is_flag=True, help="It admits one machine.")
@click.option("--expires", type=options.DURATION, help="It works for this long, such as 1h or 7d.")
@click.option("--revoke", is_flag=True, help="Make none; end every member's invites instead.")
@_yes_option
@_timeout_option
@options.reports
def invite(once: bool, expires: float | None, revoke: bool, yes: bool, timeout: float) -> None:
    """Print the string that lets another node join this private swarm.

    Whoever has it can fetch all that the swarm holds. This node must be running when it is used.

    \b
    Examples:
      ssh host shoal daemon --join "$(shoal invite)"
      shoal invite --once --expires 1h
    """
    if revoke and (once or expires):
        raise click.UsageError(
            "--revoke makes no invite, so it takes neither --once nor --expires."
        )
    confirmed = (
        bool(once or expires or revoke) and not yes and _ask_before_closing(PreviewClosing())
    )
    if revoke:
        with _past_cancelling():
            done = run(RevokeInvites(confirmed, timeout))
        report(done, _spread_lines(done))
        return
    made = run(MakeInvite(once, expires, confirmed))
    report(made, [made["invite"]])
    hint("Keep it secret. On the other machine, run `shoal daemon --join` with it.")
    if made["expires"]:
        hint(f"It expires at {date(made['expires'])}.")


def _ask_before_closing(preview: PreviewClosing) -> bool:
    """Returns whether the user has been shown what will change. Only a terminal is asked."""
    is_attended = sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()
    if not is_attended or not (notice := run(preview)["notice"]):
        return False
    note(f"This cannot be undone: {notice}")
    print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise ShoalError("nothing was changed.")
    return True


def _labels(verb: str, machines: Iterable[MachineInfo]) -> list[str]:
    return [f"{verb} {format_peer(it['name'], it['id'])}" for it in machines]


def _spread_lines(done: SpreadResult) -> Iterator[str]:
    """It names every member that stays, so that one which a thief has just added is seen."""
    yield "All earlier invites have ended."
    for heading, machines in ("Confirmed by", done["told"]), ("Not confirmed by", done["not_told"]):
        if machines:
            yield f"{heading} {', '.join(it['name'] or it['id'] for it in machines)}."


@contextmanager
def _past_cancelling() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        note("shoal: interrupted. The change may have been made already: see `shoal members`.")
        raise
