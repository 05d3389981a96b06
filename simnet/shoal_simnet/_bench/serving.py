"""The gateway: large downloads, and the time to the first byte."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial

from shoal._units import format_size
from shoal_simnet._bench import contenders
from shoal_simnet._bench.contenders import SHOAL, Contender
from shoal_simnet._bench.harness import Bench, Result, Sample, require_same
from shoal_simnet._bench.meter import Meter, read_into_cache
from shoal_simnet._bench.trials import SourceNode, start_sources
from shoal_simnet._content import digest_of_chunks
from shoal_simnet._real import ClusterError, Daemon, gateway

SMALL_BYTES = 4096
DHT_SERVERS = 8


def download(bench: Bench) -> Iterator[Result]:
    """A large file that the gateway holds, to a client that hashes it."""
    compared = contenders.with_kubos(bench, contenders.KUBO_FLATFS)
    with start_sources(bench, bench.medium, compared, bench.file()) as sources:
        trials = {each.contender.name: partial(_download, bench, each) for each in sources}
        title = f"Download {format_size(bench.size)} from the gateway, {bench.medium}"
        result = bench.compare(title, "s", trials)
    result.at_least(1, "speed over Kubo's fastest", contenders.speed_over_kubo(result))
    result.notes.append("Shoal verifies each block that it reads from its store; Kubo does not.")
    yield result


def first_byte(bench: Bench) -> Iterator[Result]:
    """The first byte of a file held by a peer that is not connected, among ten nodes."""
    with ExitStack() as stack:
        trials = {}
        for contender in (SHOAL, contenders.KUBO, contenders.KUBO_NO_DELAY):
            cluster = stack.enter_context(bench.cluster(bench.medium))
            for _ in range(DHT_SERVERS):
                contender.start(cluster, *cluster.daemons[:1])
            servers = cluster.daemons
            holder = contender.start(cluster, *servers, dht_client=True)
            trials[contender.name] = partial(_first_byte, bench, contender, servers, holder)
        result = bench.compare("First byte from an unconnected peer, ten nodes", "ms", trials)
    result.at_most(0.5, "time over Kubo's shortest", 1 / contenders.speed_over_kubo(result))
    result.notes.append("Holder and fetcher are DHT clients, so only a lookup can join them.")
    yield result


def _download(bench: Bench, source: SourceNode) -> Sample:
    read_into_cache(source.node.repo)
    meter = Meter(source.node)
    digest = gateway.digest(source.node, source.contender.route(source.cid))
    sample = meter.sample()
    require_same(f"{source.contender.name}'s download", digest, bench.digest(source.original))
    return sample


def _first_byte(
    bench: Bench, contender: Contender, servers: Sequence[Daemon], holder: Daemon
) -> Sample:
    with bench.cluster(bench.medium) as cluster:
        node = contender.start(cluster, *servers, dht_client=True)
        content = os.urandom(16 * SMALL_BYTES)
        cid = contender.publish(holder, content)
        meter = Meter(node, holder, *servers)
        if holder.peer_id in contender.peers(node):
            raise ClusterError(f"{contender.name} connected to the holder before it was asked to")
        began = time.perf_counter()
        with gateway.request(node, contender.route(cid)) as body:
            first = body.read(1)
            sample = meter.sample(1000 * (time.perf_counter() - began))
            require_same(cid, digest_of_chunks([first, body.read()]), digest_of_chunks([content]))
    return sample


ROWS = [download, first_byte]
