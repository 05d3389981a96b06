"""Parses and shows the value of one setting, according to its type in Settings.

The value may come from a flag, an environment variable, TOML or Python.
"""

import os
from typing import Any, Literal, get_args, get_origin, get_type_hints

from shoal._discovery import relay_string
from shoal._discovery.secret_word import tidy
from shoal._net.host_port import parse_host_port
from shoal._settings import Settings
from shoal._units import format_duration, format_size, parse_duration, parse_rate, parse_size
from shoal.errors import InvalidInput
from shoal_protocol.membership.profiles import check_name
from shoal_protocol.wire import Multiaddr

KINDS: dict[str, Any] = get_type_hints(Settings) | {
    # Users give these three, and Settings.swarm_key is derived from them.
    "private": bool,
    "swarm_key": str | None,
    "join": str | None,
}

_MAX_NUMBER = 2**63
_MIN_RATE = 10_000
_RATES = ("upload_limit", "download_limit", "relay_limit", "repair_limit")
_COUNTS = ("max_connections", "http_max_fetches", "relay_circuits")
_MAY_BE_ZERO = ("cache_limit", "write_once_above", "disk_reserve", "offer", "keep_withdrawn")
_BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True)
_BOOLEANS |= dict.fromkeys(("false", "no", "off", "0"), False)


def read_value(name: str, value: object) -> Any:
    """Parse a value, or raise ValueError with the reason. The caller adds where it came from."""
    kind = KINDS[name]
    if type(None) in get_args(kind):
        if isinstance(value, str) and value.strip().lower() in ("", "none"):
            return None
        kind = get_args(kind)[0]
    if name == "relay" and _items(value) == ["none"]:
        return ()
    if get_origin(kind) is tuple:
        return tuple(_text(name, item) for item in _items(value))
    if get_origin(kind) is Literal:
        return _choice(value, {word: word for word in get_args(kind)})
    if kind is bool:
        return _choice(value, _BOOLEANS)
    if kind in (int, float):
        return kind(_quantity(name, value))
    return _text(name, value)


def show_value(name: str, value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return format_duration(value)
    if isinstance(value, int) and name not in _COUNTS:
        return format_size(value) + ("/s" if name in _RATES else "")
    if isinstance(value, tuple | list):
        return ", ".join(value) or "none"
    return "none" if value is None else str(value)


def _items(value: object) -> list[object]:
    if isinstance(value, str):
        return [*value.replace(",", " ").split()]
    if isinstance(value, list | tuple):
        return list(value)
    raise InvalidInput(f"{value!r} is not a list.")


def _choice(value: object, choices: dict[str, Any]) -> Any:
    word = str(value).strip().lower()
    if word not in choices:
        raise InvalidInput(f"{value!r} is not one of {', '.join(choices)}.")
    return choices[word]


def _quantity(name: str, value: object) -> float:
    if isinstance(value, str):
        parse_amount = parse_rate if name in _RATES else parse_size
        value = parse_duration(value) if KINDS[name] is float else parse_amount(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InvalidInput(f"{value!r} is not a number.")
    if not abs(value) < _MAX_NUMBER:  # Written this way to refuse NaN too.
        raise InvalidInput("it is too large.")
    if KINDS[name] is not float and value != int(value):
        raise InvalidInput(f'{value!r} is not a whole number. A size may have a unit: "1.5GB".')
    if value < 0 and name in _MAY_BE_ZERO:
        raise InvalidInput(f"it must be zero or more, not {value}.")
    if value <= 0 and name not in _MAY_BE_ZERO:
        raise InvalidInput(f"it must be above zero, not {value}.")
    if name == "repair_limit" and value < _MIN_RATE:
        raise InvalidInput(f"at {value} bytes a second, no repair would end. Add a unit: 20MB.")
    if name == "relay_limit" and value < _MIN_RATE:
        raise InvalidInput(f"at {value} bytes a second, nobody could connect. Add a unit: 20MB.")
    return value


def _text(name: str, value: object) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InvalidInput(f"{value!r} is not text.")
    text = os.fspath(value).strip()
    if name in ("listen", "announce", "bootstrap"):
        address = Multiaddr.parse(text)
        if name == "listen" and (address.ip is None or address.socket_port is None):
            raise InvalidInput(
                f"cannot listen on {text}. Give one like /ip4/0.0.0.0/tcp/4001, "
                "or /ip4/0.0.0.0/tcp/4003/ws for a WebSocket."
            )
    elif name in ("name", "zone"):
        check_name(text)
    elif name == "relay":
        relay_string.decode(text)
        text = text if text.startswith("/") else tidy(text)
    elif name in ("http", "control", "api") and text:  # Empty leaves a `Node` without that port.
        parse_host_port(text, example_port=5001 if name == "api" else 9000)
    return str(text)
