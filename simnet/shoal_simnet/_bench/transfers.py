"""Adding and fetching, beside Kubo, libtorrent and what the machine can do at best."""

import secrets
from collections.abc import Iterator
from functools import partial

from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305

from shoal._settings import GIB, MIB
from shoal._units import format_size
from shoal_simnet._bench import baselines, contenders, torrent
from shoal_simnet._bench.contenders import SHOAL, Contender, Shoal, speed_over_kubo
from shoal_simnet._bench.harness import Bench, BenchTarget, Medium, Result, Sample, require_same
from shoal_simnet._bench.meter import measure
from shoal_simnet._bench.trials import add_trials, fetch_trials, start_sources
from shoal_simnet._content import digest_of_chunks, random_chunks
from shoal_simnet._real import gateway, swarm_key_file

OVER_KUBO = "speed over Kubo's fastest"
FLOOR_NOTE = "The floor is the TCP copy plus ChaCha20 plus BLAKE3."
MAX_RESIDENT_MIB = 150


def fetch(bench: Bench) -> Iterator[Result]:
    """`pin add` of a large file from one peer, the command's start-up included."""
    original = bench.file()
    floor = {
        "ChaCha20-Poly1305 alone": partial(baselines.cipher, ChaCha20Poly1305, bench.size),
        "BLAKE3 alone": partial(baselines.hashing, bench.size),
    }
    for medium in bench.media:
        floor["TCP copy to a synced file"] = partial(baselines.tcp_copy, bench, medium, original)
        with (
            start_sources(bench, medium, _for_large_files(bench, medium), original) as sources,
            torrent.seeding(bench, original) as seeder,
        ):
            trials = fetch_trials(bench, medium, sources)
            trials[torrent.NAME] = partial(seeder.download, medium)
            trials |= floor
            trials["AES-GCM alone"] = partial(baselines.cipher, AESGCM, bench.size)
            title = f"Fetch {format_size(bench.size)} from one peer, {medium}"
            result = bench.compare(title, "s", trials)
        ours, speed = result.median(SHOAL.name), speed_over_kubo(result)
        over_floor = ours / sum(map(result.median, floor))
        result.at_least(1, "speed over libtorrent's", result.median(torrent.NAME) / ours)
        either = f"{OVER_KUBO} ≥ 2.5, or time over the floor ({over_floor:.2f}) ≤ 1.4"
        result.targets.append(BenchTarget(either, speed, speed >= 2.5 or over_floor <= 1.4))
        result.at_most(MAX_RESIDENT_MIB, "peak MiB", result.peak(SHOAL.name) / MIB)
        result.notes += [contenders.SYNC_NOTE, torrent.NOTE, FLOOR_NOTE]
        yield result


def add(bench: Bench) -> Iterator[Result]:
    """`add` of a large file to a running daemon."""
    for medium in bench.media:
        trials = add_trials(bench, medium, _for_large_files(bench, medium), bench.file())
        trials["cp and sync"] = partial(baselines.cp_and_sync, bench, medium, bench.file())
        result = bench.compare(f"Add {format_size(bench.size)}, {medium}", "s", trials)
        result.at_least(3, OVER_KUBO, speed_over_kubo(result))
        result.at_most(1.5, "time over cp and sync", result.ratio(SHOAL.name, "cp and sync"))
        result.notes.append(contenders.SYNC_NOTE)
        yield result


def small_files(bench: Bench) -> Iterator[Result]:
    """`add` and `pin add` of 10,000 files of 0.5 to 8 KiB."""
    count = bench.scaled(10_000)
    tree, compared = bench.tree(count), contenders.with_kubos(bench, contenders.KUBO_PEBBLE)
    for medium in bench.media:
        with start_sources(bench, medium, compared, tree) as sources:
            for verb, trials in (
                ("Add", add_trials(bench, medium, compared, tree)),
                ("Fetch", fetch_trials(bench, medium, sources)),
            ):
                result = bench.compare(f"{verb} {count:,} small files, {medium}", "s", trials)
                result.at_least(3, OVER_KUBO, speed_over_kubo(result))
                yield result


def swarm(bench: Bench) -> Iterator[Result]:
    """One source and eight receivers that start together, with 256 MiB."""
    size, medium = bench.scaled(256 * MIB), bench.medium
    compared = contenders.with_kubos(bench, contenders.KUBO_FLATFS)
    with start_sources(bench, medium, compared, bench.file(size)) as sources:
        title = f"One source, eight receivers, {format_size(size)}, {medium}"
        result = bench.compare(title, "s", fetch_trials(bench, medium, sources, receivers=8))
    result.at_least(2, OVER_KUBO, speed_over_kubo(result))
    yield result


def private_swarm(bench: Bench) -> Iterator[Result]:
    """What a swarm key costs a large fetch."""
    with bench.folder() as folder:
        (folder / "swarm.key").write_text(swarm_key_file(secrets.token_bytes(32)))
        private = Shoal("Shoal, private swarm", (f"--swarm-key={folder / 'swarm.key'}",))
        with start_sources(bench, bench.medium, [SHOAL, private], bench.file()) as sources:
            title = f"Fetch {format_size(bench.size)} with a swarm key, {bench.medium}"
            result = bench.compare(title, "s", fetch_trials(bench, bench.medium, sources))
    cost = result.ratio(private.name, SHOAL.name)
    result.notes.append(f"With a swarm key a fetch takes {cost:.2f} times as long.")
    yield result


def memory(bench: Bench) -> Iterator[Result]:
    """Peak memory and time per GiB, fetching 1 GiB and 10 GiB on disk. Needs 21 GiB free."""
    with bench.cluster("disk") as cluster:
        source = cluster.add_node()

        def trial(size: int, cid: str, digest: str) -> Sample:
            with bench.cluster("disk") as fresh:
                node = fresh.add_node(bootstrap=[source])
                sample = measure([node.command("pin", "add", cid)], source, node)
                require_same(cid, gateway.digest(node, f"/download?cid={cid}&local=1"), digest)
            return sample._replace(value=sample.value * GIB / size)

        trials = {}
        for size in (bench.size, 10 * bench.size):
            cid = gateway.upload(source, random_chunks(size))
            digest = digest_of_chunks(random_chunks(size))
            trials[f"Shoal, {format_size(size)}"] = partial(trial, size, cid, digest)
        result = bench.compare("Fetch ten times as much, disk", "s/GiB", trials)
    small, large = trials
    result.at_most(MAX_RESIDENT_MIB, "peak MiB", max(map(result.peak, trials)) / MIB)
    result.at_most(1.15, "time per GiB, large over small", result.ratio(large, small))
    yield result


def _for_large_files(bench: Bench, medium: Medium) -> list[Contender]:
    """The contenders for a large file.

    On disk, where fsync takes time, they include a Kubo that is as durable as Shoal.
    """
    synced = [contenders.KUBO_SYNCED] if medium == "disk" else []
    return contenders.with_kubos(bench, contenders.KUBO_FLATFS, *synced)


ROWS = [fetch, add, small_files, swarm, private_swarm, memory]
