"""sendme, iroh's program for single transfers."""

import re
from pathlib import Path

from shoal_simnet._real.process import ClusterError, Command, Machine, Process
from shoal_simnet._real.tools import require_tool

_FLAGS = ("--relay=disabled", "--no-progress", "--magic-ipv4-addr=127.0.0.1:0")


class SendmeSender(Process):
    """`sendme send`. It and its receivers run on `machine`, and talk over its loopback.

    `machine` must be a network namespace with no route out, because sendme contacts public
    servers by default.
    """

    def __init__(self, folder: Path, machine: Machine, original: Path) -> None:
        if not machine.prefix:
            raise ClusterError("sendme must run in a network namespace")
        super().__init__(folder, machine)
        self._original = original

    def start(self) -> None:
        self.repo.mkdir(parents=True)
        self._spawn(self._command(self.repo, "send", "--ticket-type=addresses", self._original))
        output = self._await_output("sendme receive ")
        [self._ticket] = re.findall(r"sendme receive (\w+)", output)

    def receive(self, folder: Path) -> Command:
        """The command that puts a copy into `folder`, under the original's name."""
        return self._command(folder, "receive", self._ticket)

    def _command(self, folder: Path, *words: object) -> Command:
        program = ("env", f"--chdir={folder}", require_tool("sendme"))
        return Command(*self.machine.prefix, *program, *words, *_FLAGS)
