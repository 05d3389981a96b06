"""Which wishes a user's request makes, and which it withdraws."""

from collections.abc import Sequence

from shoal._replication.driver import ReplicaDriver
from shoal._replication.names import PublishedName
from shoal._runtime import Environment
from shoal.errors import InvalidInput, NoSpace
from shoal_protocol.formats import RAW, Cid
from shoal_protocol.replication.inventory import Copy
from shoal_protocol.replication.roots import Root
from shoal_protocol.replication.wishes import (
    ID_BYTES,
    MAX_ROOT_BYTES,
    MAX_SIZE,
    MAX_STANDING,
    MAX_WITHDRAWN,
    Wish,
    series_of,
    short_name,
)

MANIFEST_BYTES = 512
"""A guess. Each holder measures its own copy."""


def _as_leaf(manifest: Cid) -> bytes:
    """A manifest is copied without the content that it links to, which has its own wish."""
    return bytes(Cid(1, RAW, manifest.multihash))


class Wisher:
    def __init__(self, driver: ReplicaDriver, env: Environment) -> None:
        self._driver, self._env = driver, env
        self._view, self._roots = driver.replica.view, driver.replica.view.roots

    def require_room(self) -> None:
        if self._roots.wishes.is_full:
            raise NoSpace(
                f"the swarm can have {MAX_STANDING:,} wishes for copies at a time, and "
                f"{MAX_WITHDRAWN:,} in all. Ask for copies of folders instead of single files."
            )

    def find(self, cid: Cid) -> Root | None:
        """For the CID of a manifest, the root of its content."""
        if leaf := self._roots.by_key.get(_as_leaf(cid)):
            for wish in self._roots.described_by(leaf):
                if parent := self._roots.by_key.get(wish.parent):
                    return parent
        return self._roots.by_key.get(bytes(cid.v1()))

    def add(self, cid: Cid, wanted: int, size: int, name: str, manifest: Cid | None) -> list[Wish]:
        """The wish for the content comes first."""
        wishes = [self._new(cid, wanted, size, name)]
        if manifest:
            leaf = Cid.from_bytes(_as_leaf(manifest))
            wishes.append(
                self._new(leaf, wanted, MANIFEST_BYTES, name)._replace(parent=wishes[0].root)
            )
        earlier = (it for wish in wishes for it in self._standing(wish.root))
        own = [it for it in earlier if it.author == self._view.own.id and not it.series]
        return self._change(wishes, own)

    def carry(self, name: str, cid: Cid, wanted: int | None, size: int) -> list[Wish]:
        """The wishes for earlier versions stand until a holder sees that this one is safe."""
        versions = self._roots.versions(series := series_of(self._view.own.id, name))
        if wanted == 0 or (wanted is None and not versions):
            return self._change([], versions)
        newest = versions[-1] if versions else None
        if newest and wanted is None and newest.root == bytes(cid.v1()):
            return [newest]
        # The date keeps the order right if this machine has lost its record of earlier versions.
        ordinal = max(newest.ordinal + 1 if newest else 1, int(1000 * self._env.wall_time()))
        wish = self._new(cid, wanted or versions[-1].wanted, size, name)
        wish = wish._replace(series=series, ordinal=min(ordinal, MAX_SIZE))
        return self._change([wish], [it for it in versions if it.root == wish.root])

    def change(self, root: Root, wanted: int) -> list[Wish]:
        """For a root that has wishes, or has had one that is still remembered."""
        roots = self._roots
        standing = [*root.wishes, *roots.manifests_of(root.key)]
        withdrawn = (it for wishes in roots.former.values() for it in wishes)
        former = [it for it in withdrawn if root.key in (it.root, it.parent)]
        # One new wish for each series, so that each goes on being carried to later versions.
        patterns = {(it.root, it.series): it for it in map(self._unless_old, standing or former)}
        content_first = sorted(patterns.values(), key=lambda it: bool(it.parent)) if wanted else []
        new = [it._replace(id=self._new_id(), wanted=wanted) for it in content_first]
        return self._change(new, standing)

    def change_versions(self, series: bytes, wanted: int) -> list[Wish]:
        """Other wishes for the same content stay as they are. The newest version comes first."""
        roots, standing = self._roots, self._roots.versions(series)
        known = sorted(standing + roots.former_versions(series), key=lambda it: -it.ordinal)

        def copies_of(wish: Wish) -> int:
            return min(wanted, roots.by_key[wish.root].whole.bit_count())

        # After a withdrawal, the last version that was safe stands in until the newest is.
        chosen = [known[0], *(standing or [max(known, key=copies_of)])] if wanted else []
        new = [it._replace(id=self._new_id(), wanted=wanted) for it in dict.fromkeys(chosen)]
        return self._change(new, standing)

    def _unless_old(self, wish: Wish) -> Wish:
        """A wish for an old version must leave its series, or a holder would withdraw it."""
        if not wish.series:
            return wish
        # A withdrawn version is newer too: it may be the next to be restored.
        known = self._roots.versions(wish.series)
        if not self._roots.wishes.get(wish.id):
            known += self._roots.former_versions(wish.series)
        is_old = any(it.ordinal > wish.ordinal for it in known)
        return wish._replace(series=b"", ordinal=0) if is_old else wish

    def had_copies(self, name: str) -> bool:
        """Whether a version of this name has lately had a wish."""
        return bool(self._roots.former_versions(series_of(self._view.own.id, name)))

    def let_go(self, copies: Sequence[Copy], *, at_once: bool) -> None:
        """See `Replica.let_go`."""
        with self._driver.acting() as replica:
            for copy in copies:
                if at_once or copy.is_orphan:
                    replica.let_go(copy, at_once=at_once)

    def unwanted_copies(self, which: Cid | PublishedName | None) -> list[Copy]:
        """Those here of that root or that name, or else all that have been withdrawn."""
        roots, copies = self._roots, self._view.inventory.copies
        if isinstance(which, Cid):
            root = self.find(which)
            return [copies[root]] if root and root in copies and not root.wanted else []
        withdrawn = [it for it in copies.values() if it.withdrawn_at is not None and it.is_pinned]
        if which is None:
            return withdrawn
        keys = {wish.root for wish in roots.former_versions(which.series)}
        return [copy for copy in withdrawn if copy.root.key in keys]

    def _standing(self, key: bytes) -> Sequence[Wish]:
        root = self._roots.by_key.get(key)
        return root.wishes if root else ()

    def _new(self, cid: Cid, wanted: int, size: int, name: str) -> Wish:
        if len(root := bytes(cid.v1())) > MAX_ROOT_BYTES:
            raise InvalidInput(f"copies need a CID of at most {MAX_ROOT_BYTES} bytes: {cid}")
        own_id, size = self._view.own.id, min(size, MAX_SIZE)
        return Wish(
            self._new_id(), root, wanted, size, own_id, short_name(name), is_v0=not cid.version
        )

    def _new_id(self) -> int:
        return int.from_bytes(self._env.secret(ID_BYTES))

    def _change(self, new: list[Wish], old: Sequence[Wish]) -> list[Wish]:
        if len(new) > len(old):
            self.require_room()
        with self._driver.acting() as replica:
            replica.change_wishes(new, [wish.id for wish in old])
        return new
