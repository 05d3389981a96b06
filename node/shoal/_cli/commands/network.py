"""The node and its network."""

from collections.abc import Iterable, Sequence

import click

from shoal._cli import options
from shoal._cli.output import hint, note, report, size, table
from shoal._cli.run import run
from shoal._operations import network
from shoal._operations.catalogue import ListFiles, Unpublish
from shoal._operations.routing import FindProviders
from shoal._units import format_peer


@click.command("id")
@click.option("--rotate", is_flag=True, help="Take a new peer ID, as a cloned machine must.")
@options.reports
def identity(rotate: bool) -> None:
    """Print this node's peer ID, then its addresses.

    With --rotate, content and pins stay, and the old key is kept: see `shoal key list`.

    \b
    Example:
      shoal id --json | jq -r '.addrs[0]'
    """
    if rotate:
        rotated = run(network.RotateId())
        report(rotated, [rotated["peer_id"]])
        hint(f"The key of {rotated['old_peer_id']} is kept as {rotated['old_key']}.")
        return
    node = run(network.ShowId())
    report(node, [node["peer_id"], *node["addrs"]])
    if name := node.get("name"):
        hint(f"The other members know it as {name}.")
    if not node["control"]:
        hint("No daemon is running, so it has no address. `shoal daemon` starts one.")


@click.command()
@options.reports
def peers() -> None:
    """List the connected peers, and whether the path to each is direct or relayed.

    \b
    Example:
      shoal peers
    """
    found = run(network.ListPeers())
    headings = ("peer", "address", "round trip", "sent", "received", "agent", "path")
    names = [peer.get("name") for peer in found["peers"]]
    report(found, _table_with_names(headings, map(_peer_row, found["peers"]), "name", names))
    for advice in dict.fromkeys(peer.get("advice") for peer in found["peers"]):
        if advice:
            hint(f"Relayed: {advice}")
    if not found["peers"]:
        hint("No peer is connected. `shoal doctor` says what to try.")


def _table_with_names(
    headings: Sequence[str], rows: Iterable[Sequence[object]], title: str, names: list[str | None]
) -> Iterable[str]:
    """Members' names get the last column, so that scripts find the others where they were."""
    if not any(names):
        return table(headings, rows)
    named = ((*row, name or "-") for row, name in zip(rows, names, strict=True))
    return table((*headings, title) if headings else (), named)


def _peer_row(peer: network.ConnectionInfo) -> tuple[str, ...]:
    rtt = "-" if peer["rtt"] is None else f"{peer['rtt'] * 1000:.1f} ms"
    traffic = size(peer["sent_bytes"]), size(peer["received_bytes"])
    # A circuit's address is that of its relay, and the rest of it is too long for a table.
    path, addr = "relayed" if peer.get("relayed") else "direct", peer["addr"].partition("/p2p/")[0]
    return peer["id"], addr.removesuffix("/noise"), rtt, *traffic, peer["agent"], path


@click.command()
@click.argument("peer", metavar="MULTIADDR|PEER_ID|NAME")
@options.timeout_option()
@options.reports
def connect(peer: str, timeout: float) -> None:
    """Connect to a peer, by its address, its ID or its name as a member.

    \b
    Example:
      shoal connect /ip4/192.0.2.7/tcp/4001
    """
    reached = run(network.Connect(peer, timeout))
    who = format_peer(reached.get("name"), reached["id"])
    report(reached, [f"Connected to {who} at {reached['addr']}"])


@click.command()
@click.argument("cid")
@options.timeout_option()
@options.reports
def providers(cid: str, timeout: float) -> None:
    """List the nodes that have announced a CID.

    \b
    Example:
      shoal providers CID
    """
    found = run(FindProviders(cid, timeout))
    rows = ((peer["id"], " ".join(peer["addrs"])) for peer in found["providers"])
    report(found, _table_with_names((), rows, "", [it.get("name") for it in found["providers"]]))
    if not found["providers"]:
        note(f"shoal: no node within reach has announced {cid}.")


@click.command()
@options.timeout_option(ListFiles.timeout)
@options.reports
def files(timeout: float) -> None:
    """List what the swarm publishes by name.

    \b
    Example:
      shoal add --publish report.pdf && shoal files
    """
    listed = run(ListFiles(timeout))
    rows = (
        (item["name"], size(item["size"]), item["cid"], item["publisher"], item["providers"])
        for item in listed["files"]
    )
    headings = ("name", "size", "cid", "publisher", "providers")
    names = [item.get("publisher_name") for item in listed["files"]]
    report(listed, _table_with_names(headings, rows, "by", names))
    if not listed["files"] and not listed.get("warnings"):
        hint("Nothing is published. `shoal add --publish PATH` lists a file.")


@click.command()
@click.argument("name", metavar="NAME|CID")
@options.timeout_option()
@options.reports
def unpublish(name: str, timeout: float) -> None:
    """Take one of this node's files off the list. It stays pinned.

    \b
    Example:
      shoal unpublish report.pdf
    """
    removed = run(Unpublish(name, timeout))
    report(removed, (f"Unpublished {item['name']} ({item['cid']})" for item in removed["files"]))
