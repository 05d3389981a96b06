"""The files of one upload, arranged into the folders that their paths name."""

from collections.abc import AsyncIterable, Iterable
from typing import NamedTuple

from shoal._files.importing.scan import MAX_FOLDER_DEPTH
from shoal._files.safety import is_plain_name
from shoal.errors import InvalidInput
from shoal_protocol.buffers import Buffer
from shoal_protocol.formats.builder import Built, DagBuilder

MAX_PARTS = 100_000
"""Files in one upload, and also folders."""

_Folder = dict[bytes, "Built | _Folder"]


class Part(NamedTuple):
    path: str
    body: AsyncIterable[Buffer]
    media_type: str = ""


def build_tree(dag: DagBuilder, files: Iterable[tuple[str, Built]]) -> Built:
    top: _Folder = {}
    folders = 0
    for path, built in files:
        *above, name = _names(path)
        folder: Built | _Folder = top
        for step in above:
            if isinstance(folder, dict):
                folders += step not in folder
                folder = folder.setdefault(step, {})
        if not isinstance(folder, dict) or name in folder:
            raise InvalidInput(f"{path!r} clashes with another path in the upload.")
        if folders > MAX_PARTS:
            raise InvalidInput(f"an upload may have at most {MAX_PARTS:,} folders.")
        folder[name] = built
    return _build(dag, top)


def _names(path: str) -> list[bytes]:
    names = path.removeprefix("./").encode(errors="surrogateescape").split(b"/")
    if len(names) > MAX_FOLDER_DEPTH or not all(map(is_plain_name, names)):
        raise InvalidInput(
            f"{path!r} cannot name a file in a folder. Give each file a relative path "
            f"without `..`, at most {MAX_FOLDER_DEPTH} folders deep."
        )
    return names


def _build(dag: DagBuilder, item: "Built | _Folder") -> Built:
    if isinstance(item, Built):
        return item
    return dag.directory({name: _build(dag, child) for name, child in item.items()})
