"""The gateway: large downloads, many small ones, and the time to the first byte."""

import os
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial

from shoal._units import format_size
from shoal_simnet._bench import contenders
from shoal_simnet._bench.contenders import SHOAL, Contender
from shoal_simnet._bench.harness import Bench, Result, Sample, require_same
from shoal_simnet._bench.meter import Meter
from shoal_simnet._bench.trials import SourceNode, start_sources
from shoal_simnet._content import digest_of_chunks
from shoal_simnet._real import ClusterError, Command, Daemon, gateway

SMALL_BYTES = 4096
DHT_SERVERS = 8

# Shoal caches responses by URL. This wrk script makes every URL new, to measure without the cache.
_NEW_URLS_LUA = """
local count = 0
function request()
  count = count + 1
  return wrk.format(nil, wrk.path .. "&n=" .. count)
end
"""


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


def requests(bench: Bench) -> Iterator[Result]:
    """4 KiB downloads on 64 connections, by wrk."""
    compared = contenders.with_kubos(bench, contenders.KUBO_FLATFS, contenders.KUBO_PEBBLE)
    with (
        start_sources(bench, bench.medium, compared, bench.file(SMALL_BYTES)) as sources,
        bench.folder() as folder,
    ):
        script = folder / "new_urls.lua"
        script.write_text(_NEW_URLS_LUA)
        trials = {each.contender.name: partial(_wrk, bench, each) for each in sources}
        new_urls = partial(_wrk, bench, sources[0], f"--script={script}")
        trials["Shoal, a new URL each time"] = new_urls
        result = bench.compare("4 KiB downloads, 64 connections", "requests/s", trials)
    ours = result.median(SHOAL.name)
    result.at_least(1, "rate over Kubo's highest", ours / max(contenders.kubo_medians(result)))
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
    meter = Meter(source.node)
    digest = gateway.digest(source.node, source.contender.route(source.cid))
    sample = meter.sample()
    require_same(f"{source.contender.name}'s download", digest, bench.digest(source.original))
    return sample


def _wrk(bench: Bench, source: SourceNode, *flags: str) -> Sample:
    _download(bench, source)
    url = source.node.http + source.contender.route(source.cid)
    meter = Meter(source.node)
    [output] = meter.run(Command("wrk", "-t1", "-c64", f"-d{bench.scaled(2)}s", *flags, url))
    rate = re.search(rb"Requests/sec:\s*([\d.]+)", output)
    if rate is None or b"Non-2xx" in output or b"Socket errors" in output:
        raise ClusterError(f"wrk saw {source.contender.name} fail:\n{output.decode()}")
    return meter.sample(float(rate[1]))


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


ROWS = [download, requests, first_byte]
