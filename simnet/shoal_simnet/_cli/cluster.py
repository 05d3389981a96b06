"""`shoal-simnet up` and `demo`."""

import signal
import time
from contextlib import suppress
from pathlib import Path

import click

from shoal._units import format_size
from shoal_simnet._cli import options
from shoal_simnet._content import digest_of_chunks, random_chunks
from shoal_simnet._real import Cluster, ClusterError, gateway


@click.command()
@click.argument("count", metavar="N", type=options.COUNT)
@click.option("--kubo", default=0, type=click.IntRange(0), help="Add this many Kubo nodes.")
@options.folder_option
@options.json_option
def up(count: int, kubo: int, folder: Path | None, as_json: bool) -> None:
    """Run N nodes on loopback until Ctrl-C."""
    with suppress(KeyboardInterrupt), Cluster(count, folder) as cluster:
        for _ in range(kubo):
            cluster.add_kubo()
        if as_json:
            nodes = [
                {"peer_id": n.peer_id, "addrs": [n.addr], "http": n.http, "repo": str(n.repo)}
                | {"pid": n.pid}
                for n in cluster.daemons
            ]
            options.print_json({"nodes": nodes})
        else:
            for node in cluster.daemons:
                click.echo(f"{node.repo.name}  {node.http}  {node.addr}")
            options.say(
                f"\nTry:\n  curl --data-binary @FILE {cluster[0].http}/upload\n"
                f"  curl -o copy '{cluster[-1].http}/download?cid=CID'\n"
                f"  shoal --repo {cluster[0].repo} status\nCtrl-C ends the cluster."
            )
        while True:
            signal.pause()


@click.command()
@click.option("--size", default="64MiB", type=options.SIZE, help="Of the file to send.")
def demo(size: int) -> None:
    """Start three nodes, upload a file to the first, and download it from the third."""
    click.echo("Starting three nodes on loopback")
    with Cluster(3) as cluster:
        for node in cluster:
            click.echo(f"  {node.repo.name}  {node.http}  {node.peer_id}")
        first, _, third = cluster

        began = time.perf_counter()
        cid = gateway.upload(first, random_chunks(size))
        click.echo(f"Uploaded {format_size(size)} to {first.repo.name} in {_since(began)}")
        click.echo(f"  {cid}")

        began = time.perf_counter()
        digest = gateway.digest(third, f"/download?cid={cid}")
        click.echo(f"Downloaded it from {third.repo.name} in {_since(began)}")
        fetched = format_size(third.json("status")["received_bytes"])
        click.echo(f"  {third.repo.name} fetched {fetched} from its peers, and checked each block")

        if digest != digest_of_chunks(random_chunks(size)):
            raise ClusterError("the copy differs from the original")
        click.echo("The copy is identical to the original")


def _since(began: float) -> str:
    return f"{time.perf_counter() - began:.2f} s"
