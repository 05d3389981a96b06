"""Replacing a whole file, so that a crash leaves either the old one or the new."""

import os
import threading
from pathlib import Path

from shoal._store.disk.disk import Disk
from shoal._store.disk.failures import explained

_REAL_DISK = Disk()


def replace_file(path: Path, data: bytes, disk: Disk = _REAL_DISK) -> None:
    """Blocks until `path` durably holds `data`, for its owner's eyes only. Raises NoSpace."""
    temporary = path.with_name(f".{path.name}.{threading.get_native_id()}.tmp")
    with explained(f"write {path}"):
        try:
            disk.remove(temporary)
            fd = disk.open(temporary)
            try:
                disk.write(fd, [data], 0)
                disk.sync(fd)
            finally:
                os.close(fd)
            disk.rename(temporary, path)
        except OSError:
            disk.remove(temporary)
            raise
        disk.sync_path(path.parent)
