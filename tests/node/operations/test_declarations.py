"""Each operation is declared once, and the doors agree with that declaration."""

import asyncio
import dataclasses
import inspect
import json
from typing import Literal, TypedDict, get_args, get_type_hints

import aiohttp
import pytest

import shoal
from shoal._http.control.client import ControlRequest
from shoal._http.control.daemon_file import find_daemon
from shoal._operations import table
from shoal._operations.operation import BY_NAME, Operation
from shoal._operations.routing import FindProviders
from shoal._operations.runner import Runner
from shoal._operations.types import Streams
from shoal.errors import InvalidInput, NotFound

METHODS = {
    "add": "add",
    "get": "get",
    "read": "cat",
    "stat": "stat",
    "ls": "ls",
    "pin": "pin/add",
    "connect": "connect",
    "providers": "providers",
    "files": "files",
    "publish_name": "name/publish",
    "resolve_name": "name/resolve",
}
RESULTS = ["Progress", "Fetched", "Entry", "Pin", "Listing", "Peer", "Provider", "Status"]


@pytest.mark.parametrize(("method", "name"), METHODS.items())
def test_a_python_methods_defaults_are_those_of_its_operation(method, name):
    declared, offered = BY_NAME[name], inspect.signature(getattr(shoal.Node, method)).parameters
    shared = declared.FIELDS.keys() & offered.keys()
    assert "timeout" in shared
    assert {key: offered[key].default for key in shared} == {
        key: getattr(declared, key, inspect.Parameter.empty) for key in shared
    }


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "cat: missing a required argument: 'target'"),
        ({"target": "x", "self": 1}, "cat: got an unexpected keyword argument 'self'"),
        ({"target": "x", "offset": -1}, "cat: offset cannot be -1"),
        ({"target": "x", "peers": "one"}, "Give a list of strings"),
    ],
)
def test_a_bad_request_is_refused_with_the_field_that_is_wrong(arguments, words):
    with pytest.raises(InvalidInput, match=words):
        table.parse_request("cat", arguments)


def test_a_request_has_every_field_and_takes_only_its_own_by_position():
    request = BY_NAME["cat"]("x", 5, timeout=1)
    assert vars(request) == {"target": "x", "offset": 5, "length": None, "peers": (), "timeout": 1}


@pytest.mark.parametrize("name", RESULTS)
def test_a_public_result_has_only_fields_that_its_operation_gives(name):
    public = getattr(shoal, name)
    [given] = get_args(public.__orig_bases__[0])
    kinds = Literal["file", "directory", "symlink", "other"]
    declared = get_type_hints(given, localns={"EntryKind": kinds})
    for field in dataclasses.fields(public):
        assert declared[field.name] == field.type


@pytest.fixture
async def node(tmp_path):
    async with shoal.Node(tmp_path, control="127.0.0.1:0", http="127.0.0.1:0") as node:
        yield node


async def test_every_door_refuses_a_bad_request_in_the_same_words(node, tmp_path):
    words = "ttl must be longer than zero"
    async with shoal.Client(tmp_path) as client:
        for door in (node, client):
            with pytest.raises(InvalidInput, match=words):
                await door.add(b"data", ttl=0)
    daemon = find_daemon(str(tmp_path))
    async with aiohttp.ClientSession(headers={"Authorization": f"Bearer {daemon.token}"}) as http:
        answers = [
            await http.post(f"{daemon.url}/api/add", data=json.dumps({"ttl": 0})),
            await http.post(f"{daemon.url}/upload?ttl=0", data=b"data"),
        ]
        assert [words in await answer.text() for answer in answers] == [True, True]
    async with aiohttp.request("POST", f"{node.http}/upload?ttl=0", data=b"data") as answer:
        assert (answer.status, words in await answer.text()) == (400, True)
    assert await node.pins() == []


async def test_typed_items_cross_the_control_port_before_the_result(node, tmp_path):
    cid, items = await node.add(b"data"), []
    control = ControlRequest(find_daemon(str(tmp_path)))
    result = await asyncio.to_thread(control.run, FindProviders(cid), None, items.append)
    assert items == result["providers"] == [{"id": node.id, "name": None, "addrs": node.addrs}]


class Number(TypedDict):
    value: int


class Count(Operation[None, Number]):
    made: "list[int]"
    until: int

    async def run(self, call):
        for value in range(self.until):
            self.made.append(value)
            await call.emit({"value": value})
        raise NotFound("no more")


async def test_iterating_gives_every_item_and_then_the_failure(make_core):
    taken = []
    with pytest.raises(NotFound, match="no more"):
        async for item in Runner(await make_core(), None).iterate(Count([], 5)):
            taken.append(item["value"])
    assert taken == [0, 1, 2, 3, 4]


async def test_an_operation_waits_for_its_reader_and_ends_with_it(make_core):
    runner, made = Runner(await make_core(), None), []
    items = runner.iterate(Count(made, 1000))
    await anext(items)
    for _ in range(50):
        await asyncio.sleep(0)
    await items.aclose()
    assert made == [0, 1]
    assert not runner.running


async def test_an_operation_without_a_name_is_not_on_the_control_port(make_core):
    with pytest.raises(NotFound):
        await Runner(await make_core(), None).perform(Count([], 1), Streams())
    for name in ("count", "upload", "open", "reading"):
        with pytest.raises(InvalidInput, match="there is no operation"):
            table.parse_request(name, {})
