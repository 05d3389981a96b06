"""wrk, asking a gateway for a list of paths in turn."""

import json
from collections.abc import Sequence
from pathlib import Path

from shoal_simnet._bench.harness import Sample
from shoal_simnet._bench.meter import Meter
from shoal_simnet._real import ClusterError, Command, Daemon
from shoal_simnet._real.tools import require_tool

CONNECTIONS = 64
NUMBER = "{n}"
"""In a path, this stands for the number of the request."""

_SCRIPT = r"""
local heads, tails, count = {}, {}, 0

function init(args)
  local rest = " HTTP/1.1\r\nHost: " .. wrk.headers["Host"] .. "\r\n\r\n"
  for path in io.lines(args[1]) do
    local before, after = path:match("(.*){n}(.*)")
    heads[#heads + 1] = "GET " .. (before or path .. rest)
    tails[#heads] = after and after .. rest
  end
  count = tonumber(args[2])
end

function request()
  count = count + 1
  local index = count % #heads + 1
  return tails[index] and heads[index] .. count .. tails[index] or heads[index]
end

function done(summary)
  local errors = 0
  for _, each in pairs(summary.errors) do errors = errors + each end
  local line = '{"requests": %d, "microseconds": %d, "bytes": %.0f, "errors": %d}'
  print(line:format(summary.requests, summary.duration, summary.bytes, errors))
end
"""


class Wrk:
    """Each run goes on where the last one stopped, so that it does not repeat that run's URLs."""

    def __init__(self, folder: Path, node: Daemon, paths: Sequence[str], body_size: int) -> None:
        self._program = require_tool("wrk")
        self._node = node
        self._body_size = body_size
        self._sent = 0
        self._script, self._paths = folder / "script.lua", folder / "paths"
        self._script.write_text(_SCRIPT)
        self._paths.write_text("".join(f"{path}\n" for path in paths))

    def run(self, seconds: int) -> Sample:
        """The requests answered each second."""
        flags = ("-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", f"--script={self._script}")
        meter = Meter(self._node)
        [output] = meter.run(
            Command(self._program, *flags, self._node.http, self._paths, self._sent)
        )
        answered, elapsed = parse_summary(output.decode(), self._body_size)
        # Each connection may have had a request under way, and wrk makes one more as a trial.
        self._sent += answered + CONNECTIONS + 1
        return meter.sample(answered / elapsed)


def parse_summary(output: str, body_size: int) -> tuple[int, float]:
    """The number of answers and the seconds that they took. Raises if any of them went wrong."""
    summary = json.loads(output.splitlines()[-1])
    answered = summary["requests"]
    # wrk takes a redirect for a success, but the missing body gives it away.
    if summary["errors"] or not answered or summary["bytes"] < answered * body_size:
        raise ClusterError(f"wrk saw errors or short answers:\n{output}")
    return answered, summary["microseconds"] / 1e6
