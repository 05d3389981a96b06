"""Syncthing, set up to share one folder with one peer and to contact nothing else."""

import json
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlencode
from xml.etree import ElementTree

from shoal_simnet._real.process import ClusterError, Command, Machine, Process
from shoal_simnet._real.tools import require_tool

FOLDER_MARKER = ".stfolder"
"""Syncthing makes this entry in every folder that it shares."""

_FOLDER_ID = "shared"
# Each Syncthing has a network namespace to itself, so fixed ports are always free.
_SYNC_PORT = 22000
_API_ADDRESS = "127.0.0.1:8384"
_OPTIONS = {
    "globalAnnounceEnabled": "false",
    "localAnnounceEnabled": "false",
    "announceLANAddresses": "false",
    "relaysEnabled": "false",
    "natEnabled": "false",
    "stunKeepaliveStartS": "0",
    "urAccepted": "-1",
    "crashReportingEnabled": "false",
    "autoUpgradeIntervalH": "0",
    "startBrowser": "false",
    "setLowPriority": "false",  # The other contenders run at the normal priority.
}


class SyncthingProcess(Process):
    """Creating one makes its keys in `home`. Call `share`, and then `start`.

    `machine` must be a network namespace with no route out, because Syncthing contacts public
    servers by default.
    """

    def __init__(self, home: Path, machine: Machine) -> None:
        if not machine.prefix:
            raise ClusterError("Syncthing must run in a network namespace")
        super().__init__(home, machine)
        self.address = f"tcp://{machine.ip}:{_SYNC_PORT}"
        self._api_key = secrets.token_hex()
        self._command("generate", "--no-default-folder", "--skip-port-probing").run()
        self.device_id = self._command("serve", "--device-id").run().decode().strip()

    def share(self, path: Path, peer: "SyncthingProcess", settings: Mapping[str, str]) -> None:
        """Write the configuration. `settings` replace the defaults of the folder's attributes."""
        file = self.repo / "config.xml"
        config = ElementTree.parse(file).getroot()
        for name, value in {**_OPTIONS, "listenAddress": self.address}.items():
            _element(config, f"options/{name}").text = value
        _element(config, "gui/address").text = _API_ADDRESS
        _element(config, "gui/apikey").text = self._api_key
        _element(config, "device/address").text = self.address

        device = ElementTree.SubElement(config, "device", id=peer.device_id)
        ElementTree.SubElement(device, "address").text = peer.address

        folder = _element(config, "defaults/folder")
        _element(config, "defaults").remove(folder)
        folder.attrib.update(settings, id=_FOLDER_ID, path=str(path))
        ElementTree.SubElement(folder, "device", id=peer.device_id)
        config.append(folder)
        file.write_bytes(ElementTree.tostring(config))

    def start(self) -> None:
        self._spawn(self._command("serve", "--no-browser", "--no-restart", "--no-upgrade"))
        self._await_output("Access the GUI")

    def log(self) -> str:
        """Syncthing logs to stdout."""
        return self._stdout.read_text(errors="replace") + super().log()

    def scan(self) -> None:
        """Look for changes in the whole folder, and return when that is done."""
        self.request("POST", "db/scan", folder=_FOLDER_ID)

    def is_in_sync_with(self, peer: "SyncthingProcess") -> bool:
        """Whether it has nothing left to do, and knows that `peer` has the same files."""
        status = self.request("GET", "db/status", folder=_FOLDER_ID)
        if status["state"] == "error":
            raise ClusterError(f"Syncthing cannot use its folder: {status['error']}")
        if status["state"] != "idle" or not status["localFiles"]:
            return False
        theirs = self.request("GET", "db/completion", folder=_FOLDER_ID, device=peer.device_id)
        pending = status["needTotalItems"] + theirs["needItems"]
        pending += status.get("receiveOnlyTotalItems", 0)  # Files that only a receiver has.
        return bool(theirs["sequence"]) and not pending

    def request(self, method: str, path: str, **query: str) -> Any:
        """Call the REST API. It listens inside the namespace, so curl makes the call there."""
        curl = (require_tool("curl"), "--disable", "--silent", "--show-error", "--fail")
        options = ("--noproxy", "*", "--request", method, "--header", f"X-API-Key: {self._api_key}")
        url = f"http://{_API_ADDRESS}/rest/{path}?{urlencode(query)}"
        return json.loads(Command(*self.machine.prefix, *curl, *options, url).run() or "null")

    def _command(self, *words: str) -> Command:
        # Without STMONITORED, Syncthing does its work in a child process, which `kill` would miss.
        variables = ("env", "--ignore-environment", f"HOME={self.repo}", "STMONITORED=yes")
        program = require_tool("syncthing")
        return Command(*self.machine.prefix, *variables, program, *words, f"--home={self.repo}")


def _element(config: ElementTree.Element, path: str) -> ElementTree.Element:
    element = config.find(path)
    if element is None:
        raise ClusterError(f"this Syncthing has no setting {path}. Version 1.19 is known to work")
    return element
