"""Fuzz Shoal's parsers with atheris: `make fuzz`, or `make fuzz ARGS="--seconds 600 cids"`.

Each target keeps its corpus, its log and any failing input in build/fuzz/TARGET.
"""

import argparse
import os
import re
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["shoal", "shoal_protocol", "async_upnp_client"]):
    from tests.fuzz.targets import TARGETS

SLOW_INPUT_SECONDS = 10
MAX_INPUT_BYTES = 8192


def fuzz(name, folder, seconds):
    """Never returns: libFuzzer ends the process."""
    corpus = folder / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGETS[name].seeds):
        (corpus / f"seed{number}").write_bytes(seed)
    with (folder / "log").open("w") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    flags = {
        "max_total_time": seconds,
        "max_len": MAX_INPUT_BYTES,
        "timeout": SLOW_INPUT_SECONDS,
        "artifact_prefix": f"{folder}/",
        "print_final_stats": 1,
    }
    atheris.Setup([name, str(corpus), *(f"-{k}={v}" for k, v in flags.items())], TARGETS[name])
    atheris.Fuzz()


def run(name, folder, seconds):
    """Whether the target survived. It is forked, so that the code is instrumented only once."""
    # Not multiprocessing, which skips the exit handler where libFuzzer saves a failing input.
    if (child := os.fork()) == 0:
        fuzz(name, folder, seconds)
    _, status = os.waitpid(child, 0)
    counted = re.search(r"executed_units: (\d+)", (folder / "log").read_text(errors="replace"))
    verdict = f"FAILED, see {folder / 'log'}" if status else "ok"
    print(f"{name:26} {int(counted[1]) if counted else 0:>11,} runs  {verdict}", flush=True)
    return not status


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=30, help="for each target")
    parser.add_argument("--folder", type=Path, default=Path("build/fuzz"))
    parser.add_argument("--replay", type=Path, metavar="FILE", help="run this one input instead")
    options = parser.parse_args()
    if unknown := [name for name in options.targets if name not in TARGETS]:
        parser.error(f"no such target: {', '.join(unknown)}")
    names = options.targets or list(TARGETS)
    if options.replay:
        for name in names:
            TARGETS[name](options.replay.read_bytes())
        return
    failed = [name for name in names if not run(name, options.folder / name, options.seconds)]
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
