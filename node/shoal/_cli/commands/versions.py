"""publish, pull, versions and diff."""

import os
from collections.abc import Iterator, Sequence

import click

from shoal._cli import options
from shoal._cli.options import PATH
from shoal._cli.output import date, hint, note, report, size, table, warn
from shoal._cli.run import run, run_until_stopped
from shoal._files.caller import describe_caller
from shoal._operations.publish import FolderPublishResult, Publish, PublishEvent
from shoal._operations.pull import Pull, PullEvent, PullResult
from shoal._operations.versions import Diff, ListVersions
from shoal._paths import absolute, from_local, to_local
from shoal._units import format_count, format_peer
from shoal.errors import InvalidInput, NotFound

_SIGNS = {"add": "+", "change": "~", "remove": "-"}

publisher_option = click.option(
    "--publisher", metavar="ID|NAME", help="Whose name it is. Default: the one last pulled from."
)


@click.command()
@click.argument("path", type=PATH)
@click.argument("name", required=False)
@click.option("--watch", is_flag=True, help="Stay, and publish again after each change.")
@click.option("--keep", type=int, metavar="N", help="How many versions stay pinned. Default: 3.")
@click.option("--in-place", is_flag=True, help="Serve the files themselves; keep one version.")
@options.follow_symlinks_option
@options.exclude_option
@options.copies_option
@click.option("--wait", is_flag=True, help="Until it is announced, or its copies are durable.")
@options.timeout_option()
@options.reports
def publish(
    path: str,
    name: str | None,
    watch: bool,
    keep: int | None,
    in_place: bool,
    follow_symlinks: bool,
    exclude: Sequence[str],
    copies: int | None,
    wait: bool,
    timeout: float,
) -> None:
    """Make a folder or a file the newest version of a name.

    NAME is by default the folder's own. Dotfiles, executable bits, empty folders and symlinks
    are included. Only the files that may have changed are read. Later versions get the same
    number of --copies, until --copies 0.

    \b
    Examples:
      shoal publish data/
      shoal publish runs/17/ checkpoints --watch --exclude '*.tmp'
    """
    if name and "/" in name:
        raise click.UsageError(f"NAME cannot have a slash, as {name!r} does. PATH comes first.")
    request = Publish(
        path=absolute(path),
        name=None if name is None else from_local(name),
        caller=describe_caller(absolute(path)),
        keep=keep,
        in_place=in_place,
        follow_symlinks=follow_symlinks,
        exclude=exclude,
        watch=watch,
        copies=copies,
        wait=wait,
        timeout=timeout,
    )

    def on_event(event: PublishEvent) -> None:
        warn(event.get("version", event))
        if "version" in event:
            _report_published(event["version"])

    if watch:
        run_until_stopped(request, on_event)
    else:
        _report_published(run(request))


def _report_published(version: FolderPublishResult) -> None:
    report(version, [version["cid"]])
    what = "a new version" if version["new"] else "no change"
    hint(f"{version['name']}: {what}, {size(version['size'])}; read {size(version['read_bytes'])}")


@click.command()
@click.argument("target", metavar="NAME|TARGET")
@click.argument("path", type=PATH)
@click.option("--follow", is_flag=True, help="Stay, and pull each new version.")
@click.option("-n", "--dry-run", is_flag=True, help="Print the plan and its cost; change nothing.")
@click.option("-f", "--force", is_flag=True, help="In a conflict, take the published side.")
@publisher_option
@options.patterns_option("--include", "Take only what matches, as in .gitignore.")
@options.patterns_option("--exclude", "Leave out what matches, as in .gitignore.")
@options.join_option("Pull as a guest of a private swarm.")
@options.refuses_relay
@options.fetches
@options.reports
def pull(
    target: str,
    path: str,
    follow: bool,
    dry_run: bool,
    force: bool,
    publisher: str | None,
    include: Sequence[str],
    exclude: Sequence[str],
    join: str | None,
    peers: Sequence[str],
    timeout: float,
) -> None:
    """Make a folder or a file equal to a version.

    Only what differs is fetched and written. Your own files and edits stay. If one is in the
    way, nothing is changed, and the exit code is 6.

    \b
    Examples:
      shoal pull data data/
      shoal pull data data/ --follow --include /train
      shoal pull CID data/
    """
    request = Pull(
        from_local(target),
        absolute(path),
        caller=describe_caller(absolute(path)),
        publisher=publisher,
        include=include,
        exclude=exclude,
        force=force,
        dry_run=dry_run,
        follow=follow,
        peers=peers,
        timeout=timeout,
    )

    def on_event(event: PullEvent) -> None:
        warn(event.get("version", event))
        if "version" in event:
            _report_pulled(event["version"])

    if follow:
        run_until_stopped(request, on_event, invite=join)
        return
    try:
        _report_pulled(run(request, invite=join, keep_guest=True))
    except (InvalidInput, NotFound) as error:
        if "/" in target and os.path.isdir(target):
            error.args = (f"{str(error).rstrip('.')}. NAME comes first, and then the folder.",)
        raise
    except KeyboardInterrupt:
        note("shoal: interrupted. No file is half written. Run the same command again to finish.")
        raise


def _report_pulled(pulled: PullResult) -> None:
    pulled["path"] = to_local(pulled["path"])
    report(pulled, _pull_lines(pulled))


def _pull_lines(pulled: PullResult) -> Iterator[str]:
    added, changed, removed = pulled["added"], pulled["changed"], pulled["removed"]
    fetched, written = size(pulled["fetched_bytes"]), size(pulled["written_bytes"])
    if not pulled["dry_run"]:
        counts = f"{added:,} added, {changed:,} changed, {removed:,} removed"
        done = f"{counts}; fetched {fetched}, wrote {written}"
        yield f"{pulled['cid']}: {done if added or changed or removed else 'up to date'}"
        return
    steps = pulled["plan"]
    yield from (f"{_SIGNS[step['action']]} {step['path']}" for step in steps)
    if (more := added + changed + removed - sum(step["path"][-1] != "/" for step in steps)) > 0:
        yield f"and {format_count(more, 'more file')}"
    yield (
        f"{pulled['cid']}: would add {added:,}, change {changed:,} and remove {removed:,}; "
        f"would fetch {fetched} and write {written}"
    )


@click.command()
@click.argument("name")
@publisher_option
@options.fetches
@options.reports
def versions(name: str, publisher: str | None, peers: Sequence[str], timeout: float) -> None:
    """List the versions of a name, newest first.

    \b
    Example:
      shoal versions data
    """
    found = run(ListVersions(from_local(name), publisher, peers=peers, timeout=timeout))
    rows = (
        (each["cid"], size(each["size"]), date(each["published"])) for each in found["versions"]
    )
    report(found, table(("cid", "size", "published"), rows))
    hint(f"Published by {format_peer(found.get('publisher_name'), found['publisher'])}")


@click.command()
@click.argument("old", metavar="TARGET")
@click.argument("new", metavar="TARGET")
@options.fetches
@options.reports
def diff(old: str, new: str, peers: Sequence[str], timeout: float) -> None:
    """List the files that differ between two trees.

    + is added, ~ is changed and - is removed. No file is downloaded.

    \b
    Example:
      shoal diff CID /name/data
    """
    found = run(Diff(from_local(old), from_local(new), peers=peers, timeout=timeout))
    signed = (("+", found["added"]), ("~", found["changed"]), ("-", found["removed"]))
    rows = sorted((path, sign) for sign, paths in signed for path in paths)
    report(found, (f"{sign} {path}" for path, sign in rows))
    if not rows:
        hint("The trees have the same files.")
