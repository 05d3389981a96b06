"""Inputs that resemble what people send. Each function writes one, for `Bench.input`."""

import shutil
from pathlib import Path

from shoal._settings import GIB
from shoal_simnet._real import Command
from shoal_simnet._real.tools import require_tool


def copy_go_source(root: Path, size: int) -> None:
    """Copy Go's source tree. For a `size` below 1 GiB, copy that share of its files."""
    source = Path(Command(require_tool("go"), "env", "GOROOT").run().decode().strip(), "src")
    files = sorted(path for path in source.rglob("*") if path.is_file())
    for file in files[: max(1, len(files) * size // GIB)]:
        copy = root / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
