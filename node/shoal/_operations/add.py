"""Adding files, folders, streams and uploads."""

import os
from collections.abc import AsyncIterable, Sequence
from typing import TYPE_CHECKING, Any, Never, NotRequired, TypedDict

from shoal._defaults import TIMEOUT_SECONDS
from shoal._operations.operation import Operation
from shoal._operations.types import R
from shoal._operations.wishes import WISH_MAY_STAND, prepare_wish, wish_for_pinned
from shoal._paths import to_local
from shoal.errors import InvalidInput, Stalled

if TYPE_CHECKING:
    from shoal._files.importing.block_builder import Added, Part
    from shoal._files.importing.options import ImportOptions
    from shoal._operations.call import Call
    from shoal._settings import Settings
    from shoal_protocol.formats import Cid


class Importing(Operation[R, Never], kw_only=True):
    """The options that decide the CID, as `shoal add` names them, and how the content is kept."""

    profile: str | None = None
    hash: str | None = None
    chunker: str | None = None
    max_links: int | None = None
    only_hash: bool = False
    ttl: float | None = None
    copies: int | None = None
    wait: bool = False
    timeout: float = TIMEOUT_SECONDS

    @property
    def needs_network(self) -> bool:
        return bool(self.copies and self.wait)

    @property
    def what_goes_on(self) -> str | None:
        return WISH_MAY_STAND if self.copies and self.wait else None

    async def prepare_copies(self, call: "Call[Never]") -> None:
        if self.only_hash and self.copies is not None:
            raise InvalidInput("--only-hash stores nothing, so no copies can be made.")
        await prepare_wish(call, self.copies)

    async def wish_copies(self, call: "Call[Never]", added: "Added") -> None:
        cid, name, manifest = added.cid, added.name, added.manifest
        await wish_for_pinned(
            call,
            cid,
            self.copies,
            name,
            manifest,
            ttl=self.ttl,
            wait=self.wait,
            timeout=self.timeout,
        )

    def import_options(self, settings: "Settings", **from_disk: Any) -> "ImportOptions":
        from shoal._files.importing.options import ImportOptions

        options = ImportOptions(only_hash=self.only_hash, **from_disk)
        return options.with_profile(settings, self.profile, self.hash, self.chunker, self.max_links)


class AddedInfo(TypedDict):
    cid: str
    size: int
    name: str


class AddResult(AddedInfo):
    skipped_hidden: int
    outside_links: int
    warnings: list[str]
    previous_name: NotRequired[str]


class Add(Importing[AddResult], name="add"):
    path: str | None = None
    """Without one, the call's source is added."""
    caller: dict[str, Any] | None = None
    name: str | None = None
    hidden: bool = False
    follow_symlinks: bool = False
    exclude: Sequence[str] = ()
    preserve: bool = False
    in_place: bool = False
    publish: bool = False

    async def run(self, call: "Call[Never]") -> AddResult:
        from shoal._files.caller import Caller
        from shoal._files.importing.selection import Omissions

        core, name = call.core, self.name
        options = self.import_options(
            core.settings,
            hidden=self.hidden,
            follow_symlinks=self.follow_symlinks,
            exclude=tuple(self.exclude),
            preserve=self.preserve,
            in_place=self.in_place,
        )
        if name is None and self.path is not None:
            name = os.path.basename(os.path.normpath(self.path))
        self._check(call, name)
        await self.prepare_copies(call)
        source = call.source if self.path is None else to_local(self.path)
        with (caller := Caller.parse(self.caller)).explaining_denial():
            added = await core.importer.add(
                source, options, name=name, ttl=self.ttl, caller=caller, progress=call.progress
            )
        if self.publish:
            await core.catalogue.publish(added.cid, added.name, added.size)
            call.warn_if_excluded()
        await self.wish_copies(call, added)
        if self.wait and not self.copies:  # Each holder announces its copy.
            await wait_until_announced(call, added.cid, self.timeout)
        omissions = added.omissions or Omissions()
        result: AddResult = {
            "cid": str(added.cid),
            "size": added.size,
            "name": added.name,
            "skipped_hidden": len(omissions.hidden),
            "outside_links": len(omissions.outside_links),
            "warnings": omissions.warnings(),
        }
        if added.previous_name:
            result["previous_name"] = added.previous_name
        return result

    def _check(self, call: "Call[Never]", name: str | None) -> None:
        """Refuse before a long add what would fail after it."""
        from shoal_protocol.names.catalogue import check_name

        if self.only_hash and (self.publish or self.wait):
            raise InvalidInput(
                "--only-hash stores nothing, so nothing can be published or announced."
            )
        if self.wait and self.copies is None:
            require_listening(call)
        if self.publish and not name:
            raise InvalidInput("a stream has no name to be published under. Give one with --name.")
        if self.publish and name:
            check_name(name)


def require_listening(call: "Call[Any]") -> None:
    if not call.core.host.addrs:
        raise InvalidInput("only a node that listens can announce. Start `shoal daemon` first.")


async def wait_until_announced(call: "Call[Any]", cid: "Cid", timeout: float) -> None:
    try:
        async with call.waiting("peers to take the announcement", timeout):
            await call.core.routing.announced(cid)
    except TimeoutError:
        advice = "It will be announced once one appears; `shoal doctor` may say why none has."
        if call.core.autonat.status == "private" and not call.core.host.own_addrs["relayed"]:
            advice = "Nobody can dial this node, and it has no relay: see `shoal doctor`."
        raise Stalled(
            f"{cid} is stored, but no peer took its announcement within {timeout:g} s. " + advice
        ) from None


class UploadResult(AddedInfo):
    manifest: str | None


class Upload(Importing[UploadResult]):
    """The body of an HTTP request. A single file gets a manifest, which keeps its name and type."""

    content: "Part | AsyncIterable[Part]"
    folder_name: str = ""

    async def run(self, call: "Call[Never]") -> UploadResult:
        importer, options = call.core.importer, self.import_options(call.core.settings)
        await self.prepare_copies(call)
        if isinstance(self.content, tuple):
            name, body, media_type = self.content
            added = await importer.add(
                body, options, name=name, media_type=media_type, manifest=True, ttl=self.ttl
            )
        else:
            added = await importer.add_parts(
                self.content, options, folder_name=self.folder_name, ttl=self.ttl
            )
        await self.wish_copies(call, added)
        manifest = None if added.manifest is None else str(added.manifest)
        return {"cid": str(added.cid), "size": added.size, "name": added.name, "manifest": manifest}
