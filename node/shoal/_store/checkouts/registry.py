"""All the checkouts of a repo. Any thread may look for blocks. Nearly all of this blocks."""

import logging
import sqlite3
from collections.abc import Collection
from pathlib import Path

from shoal._store.checkouts.checkout import Checkout
from shoal._store.folder_databases import FolderDatabases, remove_database
from shoal._store.pointer import Pointer
from shoal.errors import ShoalError
from shoal_protocol import Buffer
from shoal_protocol.formats import Cid

MAX_SERVED = 64
"""Every lookup of a missing block asks each served checkout, so only the newest are served."""

log = logging.getLogger("shoal.store")


class Checkouts:
    def __init__(self, databases: FolderDatabases) -> None:
        self.databases = databases
        self._served: dict[Path, Checkout] = {}
        """Oldest first. Other threads change it, so iterate over `all` instead."""

    def __bool__(self) -> bool:
        return bool(self._served)

    def all(self) -> list[Checkout]:
        return list(self._served.copy().values())

    def load(self) -> None:
        for database in self.databases.existing("pulled")[-MAX_SERVED:]:
            try:
                self._served[database] = Checkout(database)
            except (sqlite3.DatabaseError, OSError, ShoalError) as error:
                log.warning("cannot read %s, so its folder is not served: %s", database, error)

    def open(self, path: bytes) -> Checkout:
        """The checkout at `path`, which is new if there is none."""
        database = self.databases.path("pulled", path)
        checkout = self._served.pop(database, None) or Checkout(database)
        self._served[database] = checkout
        for old in self.all()[:-MAX_SERVED]:
            if old.arriving is None:
                self.release(old)
        return checkout

    def release(self, checkout: Checkout) -> None:
        self._served.pop(checkout.db.path, None)
        checkout.close()

    def remove(self, checkout: Checkout) -> None:
        self.release(checkout)
        remove_database(checkout.db.path)

    def close(self) -> None:
        for checkout in self.all():
            self.release(checkout)

    def roots(self) -> list[Cid]:
        return [Cid.parse(each.state.root) for each in self.all() if each.state.root]

    def has_all_of(self, root: Cid) -> bool | None:
        """Whether a checkout of `root` was whole when it was last checked. None if there is no
        checkout of it, not even an unfinished one."""
        text, checkouts = str(root.v1()), self.all()
        wholes = [each.state.whole for each in checkouts if each.state.root == text]
        arriving = any(each.arriving == root.v1() for each in checkouts)
        return any(wholes) if wholes or arriving else None

    def sizes(self, hashes: Collection[bytes]) -> dict[bytes, int]:
        found: dict[bytes, int] = {}
        for checkout in reversed(self.all()):
            found |= checkout.blocks.sizes([key for key in hashes if key not in found])
        return found

    def read(self, hashes: Collection[bytes]) -> dict[bytes, Buffer]:
        found: dict[bytes, Buffer] = {}
        for checkout in reversed(self.all()):
            found |= checkout.blocks.read([key for key in hashes if key not in found])
        return found

    def pointers(self, hashes: Collection[bytes]) -> dict[bytes, Pointer]:
        found: dict[bytes, Pointer] = {}
        for checkout in reversed(self.all()):
            found |= checkout.blocks.pointers([key for key in hashes if key not in found])
        return found
