"""The swarm's list of published files."""

from typing import TYPE_CHECKING, Never

from shoal._defaults import CATALOGUE_TIMEOUT_SECONDS, TIMEOUT_SECONDS
from shoal._operations.fetching import Fetching
from shoal._operations.operation import Operation
from shoal._operations.types import Warned
from shoal.errors import Stalled

if TYPE_CHECKING:
    from shoal._catalogue.listing import PublishedFile
    from shoal._operations.call import Call


class FileInfo(Warned):
    name: str
    cid: str
    size: int
    publisher: str
    publisher_name: str | None
    providers: int
    published: float


def _describe(call: "Call[Never]", file: "PublishedFile") -> FileInfo:
    return {
        "name": file.name,
        "cid": str(file.cid),
        "size": file.size,
        "publisher": str(file.publisher),
        "publisher_name": call.core.host.name_of(file.publisher),
        "providers": file.providers,
        "published": file.published,
    }


class FilesResult(Warned):
    files: list[FileInfo]


class ListFiles(Operation[FilesResult, Never], name="files", network=True):
    timeout: float = CATALOGUE_TIMEOUT_SECONDS

    async def run(self, call: "Call[Never]") -> FilesResult:
        call.progress.waiting_for = "peers to list their files"
        listed = await call.core.catalogue.files(self.timeout, warn=call.warnings.append)
        return {"files": [_describe(call, file) for file in listed]}


class FindFile(Fetching[FileInfo, Never], name="files/find"):
    name: str

    async def run(self, call: "Call[Never]") -> FileInfo:
        await call.connect_all(self.peers, self.timeout)
        call.progress.waiting_for = "peers to list their files"
        found = await call.core.catalogue.find(self.name, self.timeout, warn=call.warnings.append)
        return _describe(call, found)


class Unpublish(Operation[FilesResult, Never], name="unpublish", network=True):
    name: str
    """Or a CID."""
    timeout: float = TIMEOUT_SECONDS

    async def run(self, call: "Call[Never]") -> FilesResult:
        try:
            async with call.waiting("", self.timeout):
                withdrawn = await call.core.catalogue.unpublish(
                    self.name, warn=call.warnings.append
                )
        except TimeoutError:
            message = f"not every peer was told within {self.timeout:g} s. See `shoal files`."
            raise Stalled(message) from None
        return {"files": [_describe(call, file) for file in withdrawn]}
