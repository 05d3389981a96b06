"""status, doctor, config and completion."""

import sys
from collections.abc import Iterator

import click

from shoal._cli import options
from shoal._cli.output import fields, hint, report, size, table
from shoal._cli.run import run
from shoal._http.control.daemon_file import find_daemon
from shoal._operations.health import Doctor, ShowConfig, ShowStatus, StatusResult
from shoal._operations.types import CheckInfo
from shoal._replication.reports import CopiesSummary
from shoal._units import format_count, format_duration


@click.command()
@options.reports
def status() -> None:
    """Show the node's storage, peers and traffic.

    \b
    Example:
      shoal status --json | jq .used_bytes
    """
    node = run(ShowStatus())
    quota = f" of {size(node['quota_bytes'])}" if node["quota_bytes"] else ""
    counts = f"{format_count(node['blocks'], 'block')}, {format_count(node['pins'], 'pin')}"
    shown: dict[str, object] = {
        "peer ID": node["peer_id"],
        "name": node.get("name"),
        "repo": node["repo"],
        "stored": f"{size(node['used_bytes'])}{quota} in {counts}",
        "corrupt blocks": node["corrupt_blocks"] or None,
        "daemon": "not running",
    }
    if node["daemon"]:
        shown |= {
            "daemon": f"up for {format_duration(node['uptime'])}",
            "gateway": node["http"],
            "RPC API": node.get("api"),
            "swarm": "private" if node["private"] else "public" if node["public"] else "open",
            "members": node.get("exclusion") or node.get("members"),
            **_paths(node),
            "traffic": f"{size(node['sent_bytes'])} sent, {size(node['received_bytes'])} received",
            "transfers": node["transfers"],
            "to announce": node["announce_backlog"],
            **_copies(node.get("copies")),
        }
    report(node, fields(shown))


def _copies(summary: CopiesSummary | None) -> dict[str, object]:
    if summary is None:
        return {}
    here, wanted = summary["here"], format_count(summary["wanted"], "root")
    copies = f"{wanted}, none short"
    if summary["short"]:
        worst = summary["shortest"][0]
        example = f"{worst['name'] or worst['cid']}: {worst['reason']}"
        copies = f"{summary['short']:,} of {wanted} short ({example})"
    used = f"{size(here['used'])} in {format_count(here['count'], 'root')}"
    offer = "retiring" if here["retiring"] else f"of {size(here['offer'])} offered"
    holds = here["offer"] or here["count"] or here["retiring"]
    return {"copies": copies, "held for the swarm": f"{used}, {offer}" if holds else None}


def _paths(node: StatusResult) -> dict[str, object]:
    if "relays" not in node:  # The daemon is of the first release.
        return {"peers": node["peers"]}
    peers, relayed = node["peers"], node["relayed_peers"]
    relays = [it["addr"] + ("" if it["reserved"] else " (not reserved)") for it in node["relays"]]
    carried = (
        f"{size(node['relayed_bytes'])}; {format_count(node['relay_circuits'], 'circuit')} now"
    )
    advice = "; `shoal doctor` says why" if relayed else ""
    return {
        "reachability": None if node["reachability"] == "unknown" else node["reachability"],
        "relays": ", ".join(relays) or None,
        "peers": f"{peers} ({peers - relayed} direct, {relayed} relayed{advice})" if peers else 0,
        "relayed for others": carried if node["relayed_bytes"] else None,
    }


@click.command()
@options.reports
def doctor() -> None:
    """Check ports, peers, reachability, announcements, copies and disk.

    It says what to do about each problem, and exits with 1 if a check fails.

    \b
    Example:
      shoal doctor
    """
    found = run(Doctor())
    report(found, table((), _check_rows(found["checks"])))
    if not found["ok"]:
        sys.exit(1)


def _check_rows(checks: list[CheckInfo]) -> Iterator[tuple[str, str, str]]:
    for check in checks:
        yield check["status"], check["name"], check["found"]
        if check["advice"]:
            yield "", "", f"-> {check['advice']}"


@click.command()
@options.reports
def config() -> None:
    """Show each setting, and where it came from.

    Flags come first, then SHOAL_* variables, then config.toml in the repo. While a daemon
    runs, these are the settings that it started with.

    \b
    Example:
      SHOAL_QUOTA=50GB shoal config
    """
    from pathlib import Path

    from shoal._config.load import CONFIG_FILE, load_config
    from shoal._config.values import show_value

    repo = options.chosen_repo()
    # Read even beside a daemon, so that a mistake in the file shows before the next restart.
    chosen = load_config(Path(repo), {}).describe()
    if daemon := find_daemon(repo):
        chosen = run(ShowConfig())
    rows = (
        (name, setting["source"], show_value(name, setting["value"]))
        for name, setting in chosen["settings"].items()
    )
    report(chosen, table(("setting", "from", "value"), rows))
    then = ", then restart the daemon" if daemon else ""
    hint(f"\nTo change one, edit {Path(repo, CONFIG_FILE)}{then}.")


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that makes Tab complete commands and options.

    \b
    Examples:
      eval "$(shoal completion bash)"      # in ~/.bashrc
      shoal completion fish | source       # in ~/.config/fish/config.fish
    """
    from click.shell_completion import shell_complete

    root = click.get_current_context().find_root().command
    shell_complete(root, {}, "shoal", "_SHOAL_COMPLETE", f"{shell}_source")
