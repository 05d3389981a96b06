"""Folders that change once for each run. Every contender gets the same series of changes."""

import os
import random
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

from shoal._settings import MIB
from shoal_simnet._bench import inputs
from shoal_simnet._bench.meter import read_into_cache
from shoal_simnet._content import write_random
from shoal_simnet._real import Command

SMALL_FILE_BYTES = 300
INSERTED_BYTES = 1024

HasChange = Callable[[Path], bool]
"""Says whether a copy of the folder shows a change yet. It is cheap enough to poll."""


class ChangingFolder(ABC):
    @abstractmethod
    def create(self, folder: Path) -> None:
        """Write version 0."""

    @abstractmethod
    def change(self, folder: Path, version: int) -> HasChange:
        """Turn the version before `version` into that version."""

    def warm(self, folder: Path) -> None:
        """Bring into the cache what an update may read of the folder, or of a copy."""
        read_into_cache(folder)


class OneFileChanges(ChangingFolder):
    """Many small files. Each change saves new content over one of them."""

    def __init__(self, count: int) -> None:
        self._count = count

    def create(self, folder: Path) -> None:
        inputs.write_equal_files(folder, self._count, SMALL_FILE_BYTES)

    def change(self, folder: Path, version: int) -> HasChange:
        rng = random.Random(f"change {version}")
        name = inputs.equal_file_name(rng.randrange(self._count))
        # The size changes too: rsync would miss an edit of the same size in the same second.
        content = rng.randbytes(SMALL_FILE_BYTES + version)
        (folder / name).write_bytes(content)
        return lambda copy: (copy / name).read_bytes() == content

    def warm(self, folder: Path) -> None:
        """An update looks at each file's size and time, but does not read unchanged files."""
        Command("du", "--summarize", folder).run()


class LargeFileGrows(ChangingFolder):
    """One file of random bytes. Each change inserts INSERTED_BYTES at another place."""

    _NAME = "large.bin"

    def __init__(self, size: int) -> None:
        self._size = size

    def create(self, folder: Path) -> None:
        folder.mkdir()
        write_random(folder / self._NAME, self._size)

    def change(self, folder: Path, version: int) -> HasChange:
        rng = random.Random(f"change {version}")
        file, draft = folder / self._NAME, folder.with_name("draft")
        offset = int(rng.random() * self._size)
        shutil.copyfile(file, draft)
        with file.open("rb") as old, draft.open("r+b") as new:
            old.seek(offset)
            new.seek(offset)
            new.write(rng.randbytes(INSERTED_BYTES))
            shutil.copyfileobj(old, new, MIB)
        draft.replace(file)
        size = file.stat().st_size
        return lambda copy: (copy / self._NAME).stat().st_size == size


class SubfolderMoves(ChangingFolder):
    """A subfolder of `count` files of 1 MiB. Each change gives the subfolder a new name."""

    def __init__(self, count: int) -> None:
        self._names = {f"{number:04}.bin" for number in range(count)}

    def create(self, folder: Path) -> None:
        (subfolder := folder / "name-0").mkdir(parents=True)
        for seed, name in enumerate(sorted(self._names)):
            write_random(subfolder / name, MIB, seed)

    def change(self, folder: Path, version: int) -> HasChange:
        old, new = f"name-{version - 1}", f"name-{version}"
        (folder / old).rename(folder / new)
        return lambda copy: not (copy / old).exists() and set(os.listdir(copy / new)) == self._names
