"""Looking at versions, and at the folders that are watched or followed."""

from typing import TYPE_CHECKING, Never, TypedDict

from shoal._operations.fetching import Fetching
from shoal._operations.operation import Operation
from shoal._operations.types import Warned
from shoal._paths import to_text

if TYPE_CHECKING:
    from shoal._operations.call import Call
    from shoal._versions.status import FolderInfo


class VersionInfo(TypedDict):
    cid: str
    size: int
    published: float


class VersionsResult(Warned):
    name: str
    publisher: str
    publisher_name: str | None
    versions: list[VersionInfo]
    """Newest first."""


class ListVersions(Fetching[VersionsResult, Never], name="versions"):
    name: str
    publisher: str | None = None

    async def run(self, call: "Call[Never]") -> VersionsResult:
        from shoal_protocol.names.versions import retained

        publisher = None if self.publisher is None else call.peer_named(self.publisher)
        await call.connect_all(self.peers, self.timeout)
        call.progress.waiting_for = "peers to list the versions"
        name = self.name.removeprefix("/name/")
        found = await call.core.catalogue.names.look_up(name, publisher, self.timeout)
        call.warnings += found.warnings()
        older = [entry for entry in retained(found.series) if entry != found.newest]
        return {
            "name": found.newest.name,
            "publisher": str(found.newest.publisher),
            "publisher_name": call.core.host.name_of(found.newest.publisher),
            "versions": [
                {"cid": str(entry.cid), "size": entry.size, "published": entry.date / 1000}
                for entry in (found.newest, *older)
            ],
        }


class DiffResult(TypedDict):
    """Paths of files and symlinks, and of empty folders, which end in a slash."""

    added: list[str]
    changed: list[str]
    removed: list[str]


class Diff(Fetching[DiffResult, Never], name="diff"):
    old: str
    new: str

    async def run(self, call: "Call[Never]") -> DiffResult:
        from shoal._files.failures import dag_errors
        from shoal._files.paths import parse_name_or_path
        from shoal._files.resolver import resolve
        from shoal._versions.tree_diff import changed_paths

        await call.connect_all(self.peers, self.timeout)
        fetch, resolver, entries = await self.fetch_options(call), call.core.resolver, []
        async with resolver.sessions.open(**fetch) as session:
            for target in (self.old, self.new):
                root, segments, _ = await resolver.locate(parse_name_or_path(target), fetch)
                session.add_root(root)
                entries.append(await resolve(session, root, segments))
                entries[-1].require("file", "directory", "symlink")
            with dag_errors(entries[1].cid):
                added, changed, removed = await changed_paths(session, *entries)
        return {
            "added": [to_text(path) for path in added],
            "changed": [to_text(path) for path in changed],
            "removed": [to_text(path) for path in removed],
        }


class FoldersResult(TypedDict):
    folders: "list[FolderInfo]"


class ListFolders(Operation[FoldersResult, Never], name="folders"):
    async def run(self, call: "Call[Never]") -> FoldersResult:
        return {"folders": [status.info for status in call.core.folders.running]}
