"""Reading content as a folder, without a copy."""

from collections.abc import Sequence

import click

from shoal._cli import options
from shoal._cli.output import hint, report, warn
from shoal._config.location import lasting_guest_repo
from shoal._paths import absolute


@click.command()
@click.argument("target")
@click.argument("folder", metavar="DIR")
@click.option("--allow-other", is_flag=True, help="Let other users read it, and so containers.")
@options.join_option("Read as a guest of this private swarm.")
@options.refuses_relay
@options.fetches
@options.reports
def mount(
    target: str,
    folder: str,
    allow_other: bool,
    join: str | None,
    peers: Sequence[str],
    timeout: float,
) -> None:
    """Show a name or a CID as a read-only folder, until Ctrl-C.

    Files are fetched as they are read. A name is resolved once, so the folder never changes.
    A read that cannot be answered within the timeout fails with an I/O error.

    \b
    Examples:
      shoal mount /name/data /mnt/data
      shoal mount CID/train train/
    """
    from shoal._api.mounting import run_mount
    from shoal._cli.logs import start_command_logging
    from shoal._mount.serving import MountInfo, MountRequest

    def report_ready(info: MountInfo) -> None:
        warn(info)
        report(info, [f"Mounted {info['cid']} on {info['path']}"])
        hint("Ctrl-C unmounts it.")

    repo = options.chosen_repo()
    repo = lasting_guest_repo(repo, join) if join else repo
    start_command_logging(debug=False)
    request = MountRequest(repo, target, absolute(folder), peers, timeout, allow_other)
    run_mount(request, report_ready, join)
