import os


async def test_a_fetch_that_only_the_dht_makes_possible(make_core, tmp_path):
    # Clients are in nobody's table, so no lookup brings these two together by chance.
    hub = await make_core()
    provider = await make_core(bootstrap=[hub], dht="client")
    data = os.urandom(3_000_000)
    cid = (await provider.importer.add(data)).cid
    await provider.routing.announced(cid)

    fetcher = await make_core(bootstrap=[hub], dht="client")
    assert fetcher.host.connection(provider.host.id) is None
    await fetcher.downloader.get(cid, tmp_path / "copy")

    assert (tmp_path / "copy").read_bytes() == data
    assert hub.exchange.sent_bytes == 0
    await fetcher.routing.announced(cid)
    found = {peer.id async for peer in hub.routing.find_providers(cid.multihash)}
    assert found == {provider.host.id, fetcher.host.id}
