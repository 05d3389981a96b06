"""The operations of the IPFS Pinning Service API. Their results are that specification's objects.

Only the gateway offers them, and it hands each one its service.
"""

import json
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Never, NotRequired, TypedDict, get_args

from shoal._operations.operation import Operation
from shoal._operations.types import R
from shoal._pin_service.request import ID_BYTES, PinRequest, RequestedPin, RequestStatus
from shoal._store.wrapper_pins import content_of
from shoal.errors import InvalidInput, NotFound
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid, multihash

if TYPE_CHECKING:
    from shoal._net import Host
    from shoal._operations.call import Call
    from shoal._pin_service.service import PinService

# The specification's bounds.
MAX_NAME_CHARACTERS = 255
MAX_ADDRESSES = 20
MAX_META_KEYS = 1000
MAX_FILTER_CIDS = 10
MAX_PAGE = 1000

_EPOCH = datetime.fromtimestamp(0, UTC)
_MATCHES: dict[str, Callable[[str, str], bool]] = {
    "exact": lambda wanted, name: wanted == name,
    "iexact": lambda wanted, name: wanted.casefold() == name.casefold(),
    "partial": lambda wanted, name: wanted in name,
    "ipartial": lambda wanted, name: wanted.casefold() in name.casefold(),
}


class PinObject(TypedDict):
    cid: str
    name: NotRequired[str]
    origins: list[str]
    meta: dict[str, str]


class PinStatus(TypedDict):
    requestid: str
    status: RequestStatus
    created: str
    pin: PinObject
    delegates: list[str]
    info: dict[str, str]


class PinResults(TypedDict):
    count: int
    """Of all that match, on this page and after it."""
    results: list[PinStatus]


class _OnService(Operation[R, Never]):
    service: "PinService"

    def _describe(self, request: PinRequest, delegates: list[str]) -> PinStatus:
        cid, name, origins, meta = request.pin
        pin: PinObject = {"cid": cid, "origins": list(origins), "meta": json.loads(meta)}
        if name:
            pin["name"] = name
        status, details = self.service.report(request)
        info = {
            "status_details": details,
            "dag_size": "" if request.dag_size is None else str(request.dag_size),
            "replaces": ",".join(str(content_of(wrapper)) for wrapper in request.replaced),
        }
        created = _created(request).isoformat(timespec="milliseconds")
        return {
            "requestid": request.id.hex(),
            "status": status,
            "created": created.replace("+00:00", "Z"),
            "pin": pin,
            "delegates": delegates,
            "info": {key: value for key, value in info.items() if value},
        }


class AddPinRequest(_OnService[PinStatus]):
    pin: object
    """The specification's Pin object, as the client sent it."""
    replacing: str | None = None

    async def run(self, call: "Call[Never]") -> PinStatus:
        old = None if self.replacing is None else _request_id(self.replacing)
        pin = _requested_pin(self.pin)
        await self.service.load()
        return self._describe(await self.service.add(pin, old), _delegates(call.core.host))


class GetPinRequest(_OnService[PinStatus]):
    id: str

    async def run(self, call: "Call[Never]") -> PinStatus:
        await self.service.load()
        return self._describe(self.service.find(_request_id(self.id)), _delegates(call.core.host))


class RemovePinRequest(_OnService[None]):
    id: str

    async def run(self, call: "Call[Never]") -> None:
        await self.service.load()
        await self.service.remove(_request_id(self.id))


class ListPinRequests(_OnService[PinResults]):
    """Newest first."""

    filters: dict[str, str]
    """The specification's query parameters, as text."""

    async def run(self, call: "Call[Never]") -> PinResults:
        limit, tests = _limit(self.filters.get("limit", "10")), self._tests()
        await self.service.load()
        found = [it for it in self.service.requests if all(test(it) for test in tests)]
        found.sort(key=lambda request: request.created_ms, reverse=True)
        delegates = _delegates(call.core.host)
        page = [self._describe(request, delegates) for request in found[:limit]]
        return {"count": len(found), "results": page}

    def _tests(self) -> list[Callable[[PinRequest], bool]]:
        """One for each filter, the cheap ones first."""
        given = self.filters
        tests: list[Callable[[PinRequest], bool]] = []
        matches = _MATCHES[_one_of("match", given.get("match", "exact"), tuple(_MATCHES))]
        statuses = given.get("status", "pinned").split(",")
        for status in statuses:
            _one_of("status", status, get_args(RequestStatus))
        if "cid" in given:
            roots = _roots(given["cid"])
            tests.append(lambda request: request.root.v1() in roots)
        if "name" in given:
            name = _name(given["name"])
            tests.append(lambda request: matches(name, request.pin.name))
        tests.append(lambda request: self.service.report(request).status in statuses)
        if "before" in given:
            before = _date("before", given["before"])
            tests.append(lambda request: _created(request) < before)
        if "after" in given:
            after = _date("after", given["after"])
            tests.append(lambda request: _created(request) > after)
        if "meta" in given:
            pairs = _meta(parse_json("meta", given["meta"])).items()
            tests.append(lambda request: pairs <= json.loads(request.pin.meta).items())
        return tests


def parse_json(what: str, text: str | bytes) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"{what} is not JSON: {error}.") from None


def _created(request: PinRequest) -> datetime:
    return _EPOCH + timedelta(milliseconds=request.created_ms)


def _delegates(host: "Host") -> list[str]:
    """The specification wants at least one. A node with no address gives its ID alone."""
    addrs = sorted(host.addrs, key=lambda it: (not (it.is_public or it.is_relayed), it.is_loopback))
    return [str(it.with_peer(host.id)) for it in addrs[:MAX_ADDRESSES]] or [f"/p2p/{host.id}"]


def _request_id(text: str) -> bytes:
    if len(text) != 2 * ID_BYTES or text.strip("0123456789abcdef"):
        raise NotFound(f"no request has the ID {text[:100]!r}. GET /pins lists the requests.")
    return bytes.fromhex(text)


def _requested_pin(pin: object) -> RequestedPin:
    """Some clients send null for a field that they leave out."""
    if not isinstance(pin, dict) or not isinstance(cid := pin.get("cid"), str):
        raise InvalidInput('the body must be a JSON object with a CID, as in {"cid": "bafy..."}.')
    code, digest = multihash.split(Cid.parse(cid).multihash)
    try:
        multihash.require_verifiable(code, len(digest))
    except FormatError as error:
        raise InvalidInput(f"cannot pin {cid[:200]}: {error}.") from None
    given = {key: value for key, value in pin.items() if value is not None}
    meta = json.dumps(_meta(given.get("meta", {})), separators=(",", ":"))
    return RequestedPin(cid, _name(given.get("name", "")), _origins(given.get("origins", [])), meta)


def _name(name: object) -> str:
    if not isinstance(name, str) or len(name) > MAX_NAME_CHARACTERS:
        raise InvalidInput(f"name must be a string of at most {MAX_NAME_CHARACTERS} characters.")
    if any(letter == "\0" or "\ud800" <= letter <= "\udfff" for letter in name):
        raise InvalidInput("name must be valid Unicode, with no NUL.")
    return name


def _origins(origins: object) -> tuple[str, ...]:
    """Kubo sends all its addresses, which may be more than the specification allows. Then those
    over TCP, which Shoal can dial, are kept first."""
    if not (isinstance(origins, list) and all(isinstance(it, str) for it in origins)):
        raise InvalidInput("origins must be a list of multiaddrs, as strings.")
    if not all(map(str.isascii, origins)):
        raise InvalidInput("origins must be multiaddrs, which are ASCII.")
    distinct = list(dict.fromkeys(origins))
    if len(distinct) > MAX_ADDRESSES:
        distinct.sort(key=lambda text: "/tcp/" not in text)
    return tuple(distinct[:MAX_ADDRESSES])


def _meta(meta: object) -> dict[str, str]:
    if not (isinstance(meta, dict) and all(isinstance(it, str) for it in meta.values())):
        raise InvalidInput("meta must be a JSON object whose values are strings.")
    if len(meta) > MAX_META_KEYS:
        raise InvalidInput(f"meta has {len(meta):,} keys, and may have {MAX_META_KEYS:,}.")
    return meta


def _roots(cids: str) -> set[Cid]:
    texts = cids.split(",")
    if len(texts) > MAX_FILTER_CIDS:
        raise InvalidInput(f"cid takes at most {MAX_FILTER_CIDS} CIDs, not {len(texts)}.")
    return {Cid.parse(text).v1() for text in texts}


def _one_of(what: str, word: str, choices: tuple[str, ...]) -> str:
    if word not in choices:
        raise InvalidInput(f"{what} takes {', '.join(choices)}; not {word[:40]!r}.")
    return word


def _limit(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 10 and 1 <= int(text) <= MAX_PAGE):
        raise InvalidInput(f"limit takes a number from 1 to {MAX_PAGE}, not {text[:20]!r}.")
    return int(text)


def _date(what: str, text: str) -> datetime:
    try:
        date = datetime.fromisoformat(text.upper())
    except ValueError:
        date = None
    if date is None or date.tzinfo is None:
        raise InvalidInput(
            f"{what} takes a time with its zone, such as 2026-07-27T17:32:28.276Z, not "
            f"{text[:60]!r}. In a URL, write + as %2B."
        )
    return date
