"""The shortcut for small stored files must answer exactly as the ordinary path does."""

import itertools

import pytest

from shoal._http.gateway import download, ipfs_paths
from shoal_protocol.formats import Cid, directory_cache, multibase, unixfs
from tests.support.trees import write_tree

FILES = {
    "page.html": b"<html>hi",
    "sub": {"no type": b"\x89PNG\r\n", "é%.txt": b"text"},
    "nil": b"",
}
REQUEST_HEADERS = [
    {},
    {"Accept": "text/html"},
    {"Accept": "application/vnd.ipld.raw"},
    {"Range": "bytes=1-2"},
    {"Range": "bytes=99-"},
    {"If-None-Match": "*"},
    {"If-Match": '"another"'},
]


async def test_the_shortcut_changes_no_answer(gateway, tmp_path, monkeypatch):
    root = await gateway.add(write_tree(tmp_path / "site", FILES))
    leaf = Cid.of(FILES["page.html"])
    targets = [str(leaf), multibase.encode(bytes(leaf), "base36"), f"{leaf}/", f"{leaf}/below"]
    names = ["page.html", "sub/no%20type", "sub/%C3%A9%25.txt", "nil", "sub/", "absent"]
    targets += [f"{root}/{name}" for name in names]
    queries = ["", "filename=a.js", "download=true", "format=car", "local=maybe"]
    requests = [
        (f"{route}{target}{joint}{query}", headers)
        for (route, joint), target, (query, headers) in itertools.product(
            [("/ipfs/", "?"), ("/download?cid=", "&")],
            targets,
            [*((it, {}) for it in queries), *(("", it) for it in REQUEST_HEADERS)],
        )
    ]
    requests.append(("/page.html", {"Host": f"{root}.ipfs.localhost"}))

    async def answers():
        found = [await gateway.get(*request) for request in requests]
        return [it._replace(headers={**it.headers, "Date": None}) for it in found]

    async def no_shortcut(*_):
        return None

    with monkeypatch.context() as patch:
        for module in download, ipfs_paths:
            patch.setattr(module, "_stored_small_file", no_shortcut)
        ordinary = await answers()
    assert await answers() == ordinary
    monkeypatch.setattr(gateway.core, "sessions", None)  # Only the shortcut works without.
    for path in f"/ipfs/{leaf}", f"/ipfs/{root}/sub/no%20type", f"/download?cid={root}/page.html":
        assert (await gateway.get(path)).status == 200


async def test_a_file_that_was_served_and_then_removed_is_not_served_again(serve, tmp_path):
    gateway = await serve(disk=True)
    root = await gateway.add(write_tree(tmp_path / "site", FILES))
    path = f"/download?cid={root}/page.html&local=1"
    assert [(await gateway.get(path)).status for _ in range(2)] == [200, 200]
    await gateway.core.store.unpin(Cid.parse(root))
    await gateway.core.store.gc()
    assert (await gateway.get(path)).status == 404


@pytest.mark.parametrize(("count", "cache_bytes"), [(40, None), (1100, None), (1100, 20_000)])
async def test_a_folder_is_decoded_once_while_it_fits_the_cache(
    gateway, tmp_path, monkeypatch, count, cache_bytes
):
    files = {f"{number:0230}": b"%d" % number for number in range(count)}
    root = await gateway.add(write_tree(tmp_path / "wide", files))
    if cache_bytes:
        monkeypatch.setattr(directory_cache, "MAX_BYTES", cache_bytes)
    decoded, decode = [], unixfs.decode
    monkeypatch.setattr(unixfs, "decode", lambda *it: decoded.append(it[0]) or decode(*it))
    for name in list(files)[:40] * 2:
        assert (await gateway.get(f"/ipfs/{root}/{name}")).body == files[name]
    assert (await gateway.get(f"/ipfs/{root}/absent")).status == 404
    assert (decoded.count(Cid.parse(root)) == 1) == (cache_bytes is None)
