"""Chooses each setting: from flags, then SHOAL_* variables, then config.toml, then its default."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypedDict

from shoal._config.private_swarm import RELAYS_FILE, PrivateSwarm, choose_swarm, saved_lines
from shoal._config.spelling import suggestion
from shoal._config.values import KINDS, read_value
from shoal._discovery import invite
from shoal._files.importing.options import ImportOptions
from shoal._membership.saved import HeldInvite
from shoal._settings import Settings
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.text import decode_text

CONFIG_FILE = "config.toml"
DAEMON_PORT = 4001
PUBLIC_BOOTSTRAP = (
    "/dnsaddr/bootstrap.libp2p.io/p2p/QmNnooDu7bfjPFoTZYxMNLWUQJyrVwtbZg5gBMjTezGAJN",
    "/dnsaddr/bootstrap.libp2p.io/p2p/QmQCU2EcMqAqQPR2i9bChDtGNJchTbq5TbXJJ16u19uLTa",
    "/dnsaddr/bootstrap.libp2p.io/p2p/QmbLHAnMoJPWSCR5Zhtx6BHJX9KiKNN6tpvbUcqanj75Nb",
    "/dnsaddr/bootstrap.libp2p.io/p2p/QmcZf59bWwK5XFi76CZX8cbJ4BhTzzA3gU1ZjYZcYW3dwt",
    "/dnsaddr/va1.bootstrap.libp2p.io/p2p/12D3KooWKnDdG3iXw9eTFijk3EWSunZcFi54Zka4wmtqtt6rPxc8",
    "/ip4/104.131.131.82/tcp/4001/p2p/QmaCpDMGvV2BGHeYERUEnRQAwe3N8SzbUtfsmvsqQLuvuJ",
)
_NETWORK_SETTINGS = ("bootstrap", "join", "swarm_key", "public", "mdns", "gateways", "routers")
_RELAY_SETTINGS = ("relay_limit", "relay_circuits", "memory_budget", "log_level", "log_format")

GATEWAY_TOKEN_FILE = "gateway.token"
API_TOKEN_FILE = "api.token"


_GivenSetting = tuple[str, object, str]
"""A setting's name, its unparsed value, and where the user gave it."""


class SettingInfo(TypedDict):
    value: object
    source: str


class ConfigReport(TypedDict):
    repo: str
    settings: dict[str, SettingInfo]


@dataclass(frozen=True)
class Config:
    repo: Path
    settings: Settings
    origins: Mapping[str, str]
    """Where each setting that is not at its default came from."""
    swarm: PrivateSwarm | None
    invite: HeldInvite | None = None

    def describe(self) -> ConfigReport:
        values = {field.name: getattr(self.settings, field.name) for field in fields(Settings)}
        values["swarm_key"] = "(secret)" if values["swarm_key"] else None
        values["relay"] = tuple(it if it[0] == "/" else "(secret)" for it in values["relay"])
        settings: dict[str, SettingInfo] = {
            name: {"value": value, "source": self.origins.get(name, "default")}
            for name, value in values.items()
        }
        return {"repo": str(self.repo), "settings": settings}


def load_config(
    repo: Path, flags: Mapping[str, object], port: int = DAEMON_PORT, guest: bool = False
) -> Config:
    """Work out the settings for a repo. This writes nothing.

    `port` is the port to listen on if no listen address is set. A `guest` is a node made for one
    transfer. It ignores the variables that would join it to the user's own network.
    """
    ignored: tuple[str, ...] = (*_NETWORK_SETTINGS, "offer", "zone") if guest else ()
    if guest and flags.get("join"):  # Unlike `share`, it is in somebody else's swarm.
        ignored += ("relay", "port_mapping")
    values, origins = _read(*_from_file(repo), *_from_environment(ignored), *_from_flags(flags))
    _make_paths_absolute(values, origins, repo)

    swarm = choose_swarm(repo, values, origins)
    values.pop("private", None)
    held = None
    if text := values.pop("join", None):
        invited = invite.decode(text)
        held = HeldInvite(invited.inviter, invited.token, as_guest=guest)
    values["swarm_key"] = swarm.key if swarm else None
    if swarm:
        origins["swarm_key"] = swarm.origin
        if swarm.peers:
            values["bootstrap"] = tuple(dict.fromkeys((*values.get("bootstrap", ()), *swarm.peers)))
            origins.setdefault("bootstrap", "the invite")
        if origins.get("relay", CONFIG_FILE) != CONFIG_FILE:
            swarm = swarm._replace(relays=values["relay"])
        elif "relay" not in values and (saved := saved_lines(repo / RELAYS_FILE)):
            values |= _read(("relay", saved, RELAYS_FILE))[0]
            origins["relay"] = RELAYS_FILE
    if values.get("public") and "bootstrap" not in values:
        values["bootstrap"], origins["bootstrap"] = PUBLIC_BOOTSTRAP, "default when public"
    if "listen" not in values:
        needs_network = swarm or any(values.get(name) for name in ("mdns", "public", "relay"))
        values["listen"] = (f"/ip4/{'0.0.0.0' if needs_network else '127.0.0.1'}/tcp/{port}",)
    for name in values.keys() & {"hash", "chunk_size"}:
        try:  # Refuse a bad default now, not at the first add.
            ImportOptions().with_profile(Settings(**{name: values[name]}))
        except InvalidInput as error:
            raise _bad_value(name, origins[name], error) from None
    return Config(repo, Settings(**values), origins, swarm, held)


def load_relay_settings(repo: Path, flags: Mapping[str, object]) -> Settings:
    """For `shoal relay`. The repo's other settings, such as `listen`, are its daemon's."""
    shared = (*_from_file(repo), *_from_environment())
    own = [given for given in shared if given[0] in _RELAY_SETTINGS]
    return Settings(**_read(*own, *_from_flags(flags))[0])


def _read(*given: _GivenSetting) -> tuple[dict[str, Any], dict[str, str]]:
    """The value of each setting, and its origin. A later one replaces an earlier."""
    values: dict[str, Any] = {}
    origins: dict[str, str] = {}
    for name, value, origin in given:
        try:
            values[name], origins[name] = read_value(name, value), origin
        except ValueError as error:
            raise _bad_value(name, origin, error) from None
    return values, origins


def _bad_value(name: str, origin: str, error: ValueError) -> InvalidInput:
    return InvalidInput(f"bad {name} (from {origin}): {error}")


def _from_file(repo: Path) -> Iterator[_GivenSetting]:
    path = repo / CONFIG_FILE
    try:
        # Text that is copied from a web page brings no-break spaces, which TOML refuses.
        document = tomllib.loads(decode_text(path.read_bytes()).replace("\xa0", " "))
    except (FileNotFoundError, NotADirectoryError):
        return
    except FormatError as error:
        raise InvalidInput(f"cannot read {path}: {error}.") from None
    except tomllib.TOMLDecodeError as error:
        raise InvalidInput(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, as in "
            'quota = "50GB", and a path with backslashes needs single ones.'
        ) from None
    for key, value in document.items():
        if isinstance(value, dict):
            raise InvalidInput(f"{path} has a section [{key}], but settings have no sections.")
        name = _setting_name(key, str(path))
        if name != key and name in document:
            raise InvalidInput(f"{path} sets {name} twice, once as {key}. Remove one.")
        yield name, value, CONFIG_FILE


def _from_environment(ignored: tuple[str, ...] = ()) -> Iterator[_GivenSetting]:
    for name in KINDS:
        value = os.environ.get(variable := f"SHOAL_{name.upper()}")
        if value and name not in ignored:
            yield name, value, variable


def _from_flags(flags: Mapping[str, object]) -> Iterator[_GivenSetting]:
    for key, value in flags.items():
        name = _setting_name(key, "the arguments")
        if value is not None:
            yield name, value, "flag"


def _setting_name(key: str, where: str) -> str:
    name = key.replace("-", "_")
    if name not in KINDS:
        advice = suggestion(name.lower(), KINDS) or " `shoal config` lists them all."
        raise InvalidInput(f"{key!r}, in {where}, is not a setting.{advice}")
    return name


def _make_paths_absolute(values: dict[str, Any], origins: Mapping[str, str], repo: Path) -> None:
    """A relative path in config.toml starts at the repo, wherever the command is run."""
    for name in ("swarm_key", "tls_cert", "tls_key"):
        if values.get(name):
            base = repo if origins[name] == CONFIG_FILE else Path()
            values[name] = str((base / os.path.expanduser(values[name])).absolute())
