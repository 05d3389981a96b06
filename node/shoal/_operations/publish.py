"""Making a folder the newest version of a name."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypedDict

from shoal._defaults import TIMEOUT_SECONDS
from shoal._files.caller import Caller, describe_caller
from shoal._operations.operation import Operation
from shoal._operations.types import Warned
from shoal._operations.wishes import WISH_MAY_STAND, prepare_wish, see_through, wish_for_version
from shoal._paths import to_bytes
from shoal.errors import ShoalError

if TYPE_CHECKING:
    from shoal._operations.call import Call
    from shoal._versions.publishing.publisher import Publication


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
    copies: int | None = None
    """Unset, the new version gets as many as the last. 0 ends that."""
    wait: bool = False
    timeout: float = TIMEOUT_SECONDS
    resumed: bool = False
    """If so, the user may have left, so a failure that would end a first run is waited out."""

    @property
    def is_lasting(self) -> bool:
        return self.watch

    @property
    def needs_network(self) -> bool:
        return bool(self.copies and self.wait and not self.watch)

    @property
    def what_goes_on(self) -> str | None:
        return WISH_MAY_STAND if self.needs_network else None

    def prepare_to_resume(self) -> None:
        self.caller, self.resumed = describe_caller(self.path), True

    async def run(self, call: "Call[PublishEvent]") -> FolderPublishResult:
        from shoal._operations.add import require_listening, wait_until_announced
        from shoal._versions.publishing.publisher import PublishOptions
        from shoal._versions.publishing.watch import Watcher

        core = call.core
        name = os.path.basename(os.path.normpath(self.path)) if self.name is None else self.name
        caller = Caller.parse(self.caller)
        with caller.explaining_denial():
            if self.watch:  # A single run also checks where each symlink leads.
                caller = await core.env.offload(caller.checked_once, to_bytes(self.path))
        options = PublishOptions(
            path=to_bytes(self.path),
            name=name,
            caller=caller,
            is_name_implied=self.name is None,
            keep=self.keep,
            in_place=self.in_place,
            follow_symlinks=self.follow_symlinks,
            exclude=tuple(self.exclude),
            unattended=self.watch,
        )
        if self.wait and not self.copies:
            require_listening(call)
        await prepare_wish(call, self.copies, least=0)
        call.progress.label = name
        # Only the first version is given the count, so that a later `copies set` is not undone.
        copies = self.copies
        if (
            copies
            and self.resumed
            and core.replication
            and await core.replication.reports.has_versions(name)
        ):
            copies = None

        async def result_of(published: "Publication") -> FolderPublishResult:
            nonlocal copies
            waits = self.wait and not self.watch
            wishes = await wish_for_version(call, name, published, copies, wait=waits)
            copies = None
            try:
                warnings = await see_through(
                    call, wishes, wait=self.wait, timeout=self.timeout, is_version=True
                )
            except ShoalError as error:
                if not self.watch:
                    raise
                warnings = [str(error)]
            published.warnings.extend(warnings)
            if waits and not wishes:
                await wait_until_announced(call, published.cid, self.timeout)
            if not (core.host.listens or (waits and wishes)):
                published.warnings.append(
                    "no other machine can pull it until `shoal daemon` runs on this repo."
                )
            if core.host.exclusion:
                published.warnings.append(f"members may not get it: {core.host.exclusion}.")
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
                with core.folders.track("publish", self.path, name, call.emit_warning) as status:
                    watcher = Watcher(core.publisher, options, call.progress, status, on_version)
                    await watcher.run(resumed=self.resumed)
            published = await core.publisher.publish(options, call.progress, self.timeout)
        return await result_of(published)
