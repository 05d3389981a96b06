"""The calls that the connector of IPFS Cluster 1.1.6 makes, and what it requires of the answers."""

import os
from urllib.parse import quote_plus

from shoal._http.kubo.commands import pins
from shoal_protocol.formats import Cid
from shoal_protocol.formats.builder import DagBuilder, FileBuilder
from shoal_protocol.formats.profile import PROFILES

PUT = "block/put?allow-big-block=true&cid-codec=dag-pb&mhlen=32&mhtype=sha2-256&pin=false"


def folder_blocks(**files):
    """Cluster builds a DAG itself, and sends its blocks, children first."""
    dag = DagBuilder(PROFILES["unixfs-v0-2015"])
    built = {name.encode(): FileBuilder(dag).finish(data) for name, data in files.items()}
    return str(dag.directory(built).cid), dag.take()


async def put(api, blocks):
    lines = await api.lines(PUT, *((str(cid), bytes(data)) for cid, data in blocks))
    stored = [(Cid.parse(line["Key"]).multihash, line["Size"]) for line in lines]
    assert stored == [(cid.multihash, len(data)) for cid, data in blocks]


async def pinned(api, kind):
    return {
        line["Cid"]: line["Type"] for line in await api.lines(f"pin/ls?stream=true&type={kind}")
    }


async def test_two_peers_add_replicate_update_and_remove(serve_api, monkeypatch):
    monkeypatch.setattr(pins, "PROGRESS_SECONDS", 0.005)
    first, second = [await serve_api(disk=True, quota=200 * 2**20) for _ in range(2)]

    # At the start, each peer learns its daemon's identity and joins it to the others'.
    [identity] = await first.lines("id")
    for address in identity["Addresses"]:
        await second.lines(f"swarm/connect?arg={quote_plus(address)}")
    [peers] = await second.lines("swarm/peers")
    assert [peer["Peer"] for peer in peers["Peers"]] == [identity["ID"]]
    [config] = await first.lines("config/show")
    assert config["Identity"] == {"PeerID": identity["ID"]}

    async def free_space(api):
        [stat] = await api.lines("repo/stat?size-only=true")
        return stat["StorageMax"] - stat["RepoSize"]

    free = await free_space(second)
    assert 100 * 2**20 < free <= 200 * 2**20

    # An add sends its blocks to one peer. Each peer asks whether it has the pin, and then makes it.
    large = os.urandom(8 * 2**20)
    old, blocks = folder_blocks(large=large, small=b"old")
    await put(first, blocks)
    for api in (first, second):
        absent = await api.error(f"pin/ls?stream=true&arg={old}&type=recursive")
        assert absent.endswith("not pinned")
        *steps, last = await api.lines(f"pin/add?arg={old}&recursive=true&progress=true")
        counts = [step["Progress"] for step in steps]
        assert counts == sorted(counts) and counts[-1] == len(blocks) and last == {"Pins": [old]}
        assert await pinned(api, "recursive") == {old: "recursive"}
    assert await free_space(second) <= free - len(large)

    # An update keeps the old pin. A path is resolved first, and may be pinned alone, or to a depth.
    new, new_blocks = folder_blocks(large=large, small=b"new")
    await put(first, new_blocks)
    await second.lines(f"pin/update?arg={old}&arg={new}&unpin=false")
    assert await pinned(second, "recursive") == {old: "recursive", new: "recursive"}
    [resolved] = await second.lines(f"resolve?arg={quote_plus(f'/ipfs/{old}/large')}")
    file = resolved["Path"].removeprefix("/ipfs/")
    await second.lines(f"pin/add?arg={file}&recursive=false&progress=true")
    assert await pinned(second, "direct") == {file: "direct"}
    [line] = await second.lines(f"pin/ls?stream=true&arg={file}&type=direct")
    assert line == {"Cid": file, "Type": "direct"}
    await first.lines(f"pin/add?arg={new}&max-depth=1&recursive=true&progress=true")
    assert await pinned(first, "recursive") == {old: "recursive", new: "recursive"}

    # Removing a pin twice is no failure to Cluster, if the error has exactly these words.
    for cid in (old, new):
        await second.lines(f"pin/rm?arg={cid}")
        assert await second.error(f"pin/rm?arg={cid}") == "not pinned or pinned indirectly"
    removed = await second.lines("repo/gc?stream-errors=true")
    held = {cid.multihash: data for cid, data in blocks + new_blocks}
    kept = held.pop(Cid.parse(file).multihash)
    assert {Cid.parse(line["Key"]["/"]).multihash for line in removed} == held.keys()
    assert (await second.post(f"block/get?arg={file}&offline=true")).body == kept
