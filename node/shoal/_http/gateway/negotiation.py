"""Which form of the content a request asks for, by `format=` or else by Accept."""

import re
from typing import NamedTuple, get_args

from aiohttp import web

from shoal._files.car import DagScope
from shoal._http.errors import HttpError
from shoal._http.headers import accepted
from shoal.errors import InvalidInput

MEDIA_TYPES = {
    "raw": "application/vnd.ipld.raw",
    "car": "application/vnd.ipld.car",
    "ipns-record": "application/vnd.ipfs.ipns-record",
    "tar": "application/x-tar",
    "dag-json": "application/vnd.ipld.dag-json",
    "dag-cbor": "application/vnd.ipld.dag-cbor",
    "json": "application/json",
    "cbor": "application/cbor",
}
VERIFIABLE = ("raw", "car", "ipns-record")

_NAMES = {media_type: name for name, media_type in MEDIA_TYPES.items()} | {"text/html": "html"}
_CAR_CHOICES = {"version": ("1",), "order": ("dfs", "unk"), "dups": ("n", "y")}
_SCOPES: dict[str, DagScope] = {scope: scope for scope in get_args(DagScope)}
_ENTITY_BYTES = re.compile(r"(-?\d{1,19}):(-?\d{1,19}|\*)", re.ASCII)


class CarRequest(NamedTuple):
    scope: DagScope
    entity_bytes: tuple[int, int | None] | None
    """The first and the last byte. Negative counts from the end; None is the end."""
    duplicates: bool


def wanted_format(request: web.BaseRequest) -> str:
    """A key of MEDIA_TYPES, `html`, or nothing for the content's own form."""
    if name := request.query.get("format"):
        if name not in MEDIA_TYPES:
            raise InvalidInput(f"format {name[:100]!r} is not one of {', '.join(MEDIA_TYPES)}.")
        return name
    header = request.headers.get("Accept", "*/*")
    if header == "*/*":
        return ""
    return next((_NAMES[kind] for kind, _ in accepted(header) if kind in _NAMES), "")


def car_request(request: web.BaseRequest) -> CarRequest:
    query = request.query
    span = _entity_bytes(query["entity-bytes"]) if "entity-bytes" in query else None
    scope = query.get("dag-scope", "all" if span is None else "entity")
    if scope not in _SCOPES:
        raise InvalidInput(f"dag-scope {scope[:100]!r} is not one of {', '.join(_SCOPES)}.")
    duplicates = _car_variant(request) == "y"
    return CarRequest(_SCOPES[scope], span if scope == "entity" else None, duplicates)


def _car_variant(request: web.BaseRequest) -> str:
    """The `dups` of the first variant that we can make. The query overrules Accept."""
    query = request.query
    given = {name: query[f"car-{name}"] for name in _CAR_CHOICES if f"car-{name}" in query}
    offers = accepted(request.headers.get("Accept", ""))
    for offer in [item for kind, item in offers if kind == MEDIA_TYPES["car"]] or [{}]:
        variant = {name: choices[0] for name, choices in _CAR_CHOICES.items()} | offer | given
        if all(variant[name] in choices for name, choices in _CAR_CHOICES.items()):
            return variant["dups"]
    raise HttpError(406, "CARs come with version=1, order=dfs or unk, and dups=y or n.")


def _entity_bytes(text: str) -> tuple[int, int | None]:
    if not (match := _ENTITY_BYTES.fullmatch(text)):
        raise InvalidInput(f"entity-bytes {text[:100]!r} is not FROM:TO, like 0:1023 or -10:*.")
    first, last = int(match[1]), None if match[2] == "*" else int(match[2])
    if last is not None and (first < 0) == (last < 0) and first > last:
        raise InvalidInput(f"entity-bytes {text} ends before it starts.")
    return first, last
