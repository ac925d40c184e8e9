"""An output appears whole or not at all, and what it replaces stays until then."""

import contextlib
import json
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from distl1.core.errors import InputError, storage_errors
from distl1.storage import atomic, locations
from distl1.storage.chunked import METADATA_FILE


class Kind(NamedTuple):
    """What an output is. It only ever replaces another of its kind."""

    name: str
    is_at: Callable[[str], bool]
    folder: bool = True


def _is_file(location: str) -> bool:
    fs, path = locations.filesystem(location)
    return bool(fs.isfile(path))


FILE = Kind(name="file", is_at=_is_file, folder=False)


def is_safe_name(name: str) -> bool:
    """Whether a file of this name, which may be a user's label, stays in its folder and shows."""
    parts = name.replace("\\", "/").split("/")
    on_a_drive = bool(PureWindowsPath(name).drive)
    return not on_a_drive and all(part and part[0] != "." and part.isprintable() for part in parts)


def zarr_attributes(location: str) -> dict[str, Any]:
    try:
        content = locations.read_bytes(locations.join(location, METADATA_FILE))
        return dict(json.loads(content or b"")["attributes"])
    except (ValueError, KeyError, TypeError):
        return {}


def check_vacancy(location: str, kind: Kind, overwrite: bool) -> None:
    name = locations.redact(location)
    if location.startswith("http"):
        raise InputError(f"cannot write to {name}: a web address can only be read")
    with storage_errors("write to", location):
        if locations.is_vacant(location):
            return
        if not kind.is_at(location):
            raise InputError(
                f"{name} exists and is no {kind.name}, so it is never replaced: "
                "choose another output"
            )
    if not overwrite:
        raise InputError(f"{name} already exists: replace it with --overwrite")


@contextlib.contextmanager
def published(location: str, kind: Kind, overwrite: bool) -> Iterator[str]:
    """Give a place to write, and move that to `location` at the end. A file's place is local."""
    check_vacancy(location, kind, overwrite)
    place = _uploading(location, kind) if locations.is_url(location) else _renaming(location)
    with storage_errors("write to", location), place as draft:
        yield draft
        check_vacancy(location, kind, overwrite)  # Someone may have been quicker.


@contextlib.contextmanager
def _renaming(location: str) -> Iterator[str]:
    target = Path(location).resolve()  # Through a link, as `open` would write.
    target.parent.mkdir(parents=True, exist_ok=True)
    with atomic.replacing(target, replace_folder=True) as draft:
        yield str(draft)


@contextlib.contextmanager
def _uploading(url: str, kind: Kind) -> Iterator[str]:
    parent, _, name = url.rpartition("/")
    if parent.endswith(":/"):
        raise InputError(f"{locations.redact(url)} is a whole bucket: add a name to it")
    draft = locations.join(
        parent if kind.folder else tempfile.gettempdir(), atomic.draft_name(name)
    )
    try:
        yield draft
        _upload(draft, url)
    finally:
        with contextlib.suppress(Exception):
            locations.remove(draft)


def _upload(draft: str, location: str) -> None:
    fs, path = locations.filesystem(location)
    if not locations.is_url(draft):
        fs.put_file(draft, path)
        return
    # Object stores cannot rename. Without its metadata a store does not open, so that goes last.
    _, source = locations.filesystem(draft)
    names = [file.removeprefix(source) for file in fs.find(source)]
    metadata = sorted((n for n in names if n.endswith(f"/{METADATA_FILE}")), key=len, reverse=True)
    for name in reversed(metadata):
        locations.remove(location + name)
    locations.remove(location)
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda n: fs.cp_file(source + n, path + n), set(names) - set(metadata)))
    for name in metadata:
        fs.cp_file(source + name, path + name)
