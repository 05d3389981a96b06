"""Publishing and pulling folders that change, and looking at their versions."""

import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Never, TypedDict

from shoal._defaults import TIMEOUT_SECONDS
from shoal._operations.fetching import Fetching
from shoal._operations.operation import Operation
from shoal._operations.types import Warned
from shoal._paths import to_bytes, to_text
from shoal._progress import Traffic
from shoal.errors import InvalidInput

if TYPE_CHECKING:
    from shoal._operations.call import Call
    from shoal._versions.publishing.publisher import Publication
    from shoal._versions.pulling.pull_run import PullOutcome
    from shoal._versions.status import FolderInfo


class FolderPublishResult(TypedDict):
    name: str
    cid: str
    size: int
    read_bytes: int
    new: bool
    """False if the newest version had this content already."""
    warnings: list[str]


class PublishEvent(Warned, total=False):
    version: FolderPublishResult


class Publish(Operation[FolderPublishResult, PublishEvent], name="publish"):
    """With `watch`, it streams each version and each problem, and never returns."""

    path: str
    name: str | None = None
    caller: dict[str, Any] | None = None
    keep: int | None = None
    in_place: bool = False
    follow_symlinks: bool = False
    exclude: Sequence[str] = ()
    watch: bool = False
    wait: bool = False
    timeout: float = TIMEOUT_SECONDS

    @property
    def is_lasting(self) -> bool:
        return self.watch

    async def run(self, call: "Call[PublishEvent]") -> FolderPublishResult:
        from shoal._files.caller import Caller
        from shoal._operations.add import require_listening, wait_until_announced
        from shoal._versions.publishing.publisher import PublishOptions
        from shoal._versions.publishing.watch import watch

        core = call.core
        name = os.path.basename(os.path.normpath(self.path)) if self.name is None else self.name
        options = PublishOptions(
            path=to_bytes(self.path),
            name=name,
            caller=Caller.parse(self.caller),
            keep=self.keep,
            in_place=self.in_place,
            follow_symlinks=self.follow_symlinks,
            exclude=tuple(self.exclude),
            unattended=self.watch,
        )
        if self.wait:
            require_listening(call)
        call.progress.label = name

        async def result_of(published: "Publication") -> FolderPublishResult:
            if self.wait and not self.watch:
                await wait_until_announced(call, published.cid, self.timeout)
            if not core.host.listens:
                published.warnings.append(
                    "no other machine can pull it until `shoal daemon` runs on this repo."
                )
            return {
                "name": name,
                "cid": str(published.cid),
                "size": published.size,
                "read_bytes": published.read_bytes,
                "new": published.is_new,
                "warnings": published.warnings,
            }

        async def on_version(published: "Publication") -> None:
            await call.emit({"version": await result_of(published)})

        with options.caller.explaining_denial():
            if self.watch:
                with core.folders.track(
                    "publish", self.path, name, partial(_notify, call)
                ) as status:
                    await watch(
                        core.publisher, options, call.progress, status, core.env, on_version
                    )
            published = await core.publisher.publish(options, call.progress, self.timeout)
        return await result_of(published)


class StepInfo(TypedDict):
    action: Literal["add", "change", "remove"]
    path: str
    size: int


class PullResult(Traffic):
    """In a dry run, the counts and the bytes are what a real run would give."""

    cid: str
    path: str
    written_bytes: int
    added: int
    changed: int
    removed: int
    edited: list[str]
    dry_run: bool
    plan: list[StepInfo]
    """Empty, unless it is a dry run."""
    warnings: list[str]


class PullEvent(Warned, total=False):
    version: PullResult


class Pull(Fetching[PullResult, PullEvent], name="pull"):
    """With `follow`, it streams each version and each problem, and never returns."""

    target: str
    """Or a name in the catalogue."""
    path: str
    caller: dict[str, Any] | None = None
    publisher: str | None = None
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    force: bool = False
    dry_run: bool = False
    follow: bool = False

    @property
    def is_lasting(self) -> bool:
        return self.follow

    async def run(self, call: "Call[PullEvent]") -> PullResult:
        from shoal._files.caller import Caller
        from shoal._files.paths import ListedName, parse_name_or_path, root_target
        from shoal._versions.pulling.follow import Follower
        from shoal._versions.pulling.pull_run import PullOptions
        from shoal_protocol.wire import PeerId

        core, target = call.core, parse_name_or_path(self.target)
        name = target.root if isinstance(target.root, ListedName) else None
        if name is None and (self.follow or self.publisher):
            raise InvalidInput("--follow and --publisher need a name from `shoal publish`.")
        if self.follow and self.dry_run:
            raise InvalidInput("--follow and --dry-run do not go together.")
        publisher = None if self.publisher is None else PeerId.parse(self.publisher)
        options = PullOptions(
            path=to_bytes(self.path),
            caller=Caller.parse(self.caller),
            include=self.include,
            exclude=self.exclude,
            force=self.force,
            dry_run=self.dry_run,
        )
        call.progress.label = name or os.path.basename(self.path.rstrip("/"))
        fetch = await self.fetch_options(call, root_target(target.root))

        async def on_version(outcome: "PullOutcome") -> None:
            await call.emit({"version": self._result(call, outcome)})

        with options.caller.explaining_denial():
            if name is None:
                return self._result(call, await core.puller.pull_target(target, options, **fetch))
            if self.follow:
                with core.folders.track("pull", self.path, name, partial(_notify, call)) as status:
                    follower = Follower(
                        core.puller, target.segments, options, fetch, status, on_version
                    )
                    dial = partial(call.connect_all, self.peers, self.timeout)
                    await follower.run(name, publisher, core.catalogue.subscriptions, dial)
            call.progress.waiting_for = f"peers to say which version of {name!r} is the newest"
            found = await core.puller.look_up(name, publisher, options.path, self.timeout)
            call.progress.waiting_for = ""
            call.warnings += found.warnings()
            outcome = await core.puller.pull_version(
                found.newest, target.segments, options, **fetch
            )
        return self._result(call, outcome)

    def _result(self, call: "Call[PullEvent]", outcome: "PullOutcome") -> PullResult:
        result: PullResult = {
            "cid": str(outcome.cid),
            "path": to_text(outcome.path),
            **call.progress.traffic(),
            "written_bytes": outcome.written_bytes,
            "added": outcome.counts.added,
            "changed": outcome.counts.changed,
            "removed": outcome.counts.removed,
            "edited": [to_text(path) for path in outcome.edited],
            "dry_run": self.dry_run,
            "plan": [
                {"action": action, "path": to_text(path), "size": size}
                for action, path, size in outcome.steps
            ],
            "warnings": outcome.warnings,
        }
        if self.dry_run:
            result["fetched_bytes"] = outcome.bytes_to_fetch
        return result


async def _notify(call: "Call[Any]", problem: str) -> None:
    await call.emit({"warnings": [problem]})


class VersionInfo(TypedDict):
    cid: str
    size: int
    published: float


class VersionsResult(Warned):
    name: str
    publisher: str
    versions: list[VersionInfo]
    """Newest first."""


class ListVersions(Fetching[VersionsResult, Never], name="versions"):
    name: str
    publisher: str | None = None

    async def run(self, call: "Call[Never]") -> VersionsResult:
        from shoal_protocol.names.versions import retained
        from shoal_protocol.wire import PeerId

        publisher = None if self.publisher is None else PeerId.parse(self.publisher)
        await call.connect_all(self.peers, self.timeout)
        call.progress.waiting_for = "peers to list the versions"
        name = self.name.removeprefix("/name/")
        found = await call.core.catalogue.names.look_up(name, publisher, self.timeout)
        call.warnings += found.warnings()
        older = [entry for entry in retained(found.series) if entry != found.newest]
        return {
            "name": found.newest.name,
            "publisher": str(found.newest.publisher),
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
