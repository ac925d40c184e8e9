"""A *location* is a local path or an fsspec URL, held as a plain `str`."""

import atexit
import contextlib
import glob
import os
import re
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distl1.errors import InputError, MissingExtra, redact, require
from distl1.storage import atomic

if TYPE_CHECKING:
    from zarr.abc.store import Store

Location = str | os.PathLike[str]

_URL = re.compile(r"^(?:\w+::)*[a-zA-Z][a-zA-Z0-9+.-]+://")

_closed_at_exit: set[int] = set()  # fsspec keeps one file system for each set of options


def is_url(location: str) -> bool:
    return bool(_URL.match(location))


def normalise(location: Location) -> str:
    """An absolute path or a URL without a trailing slash: the same from any working directory."""
    if not isinstance(location, str | os.PathLike):
        raise InputError(f"expected a path or a URL, not {type(location).__name__}")
    text = os.fspath(location).removeprefix("file://")
    if not text:
        raise InputError("the path is empty")
    if is_url(text):
        return re.sub(r"^s3a://", "s3://", text).rstrip("/")
    path = Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 (Path's refuses "~name.csv")
    return str(path.resolve() if ".." in path.parts else path)


def join(location: str, *parts: str) -> str:
    return "/".join([location.rstrip("/"), *parts])


def filesystem(location: str) -> tuple[Any, str]:
    """The fsspec file system of a location, and the path in it. Listings are never cached."""
    import fsspec

    if not is_url(location):
        return fsspec.filesystem("file"), location
    if "s3://" in location:
        require("s3fs", "s3")
    if location.startswith(("http://", "https://")):
        require("aiohttp", "http")
    try:
        return fsspec.core.url_to_fs(location, **_options(location))
    except ImportError as error:
        raise MissingExtra(f"cannot open {redact(location)}: {error}") from error
    except ValueError as error:
        raise InputError(f"cannot open {redact(location)}: {error}") from error


def _options(url: str) -> dict[str, Any]:
    return {} if url.startswith("http") else {"use_listings_cache": False}


def zarr_store(location: str, *, read_only: bool = True) -> "Store":
    """A store for `zarr.open` and its kin. Making it touches nothing."""
    from zarr.storage import FsspecStore, LocalStore

    if not is_url(location):
        return LocalStore(location, read_only=read_only)
    filesystem(location)  # Names the extra if the protocol needs one.
    store = FsspecStore.from_url(location, storage_options=_options(location), read_only=read_only)
    if store.fs.cachable and id(store.fs) not in _closed_at_exit:
        _closed_at_exit.add(id(store.fs))
        atexit.register(_close_session, store.fs)
    return store


def _close_session(fs: Any) -> None:
    """Neither Zarr nor fsspec closes it, and aiohttp complains once fsspec's cache lets it go."""
    from zarr.core.sync import sync

    if session := getattr(fs, "_s3", None) or getattr(fs, "_session", None):
        with contextlib.suppress(Exception):
            sync(session.close(), timeout=2)


def exists(location: str) -> bool:
    fs, path = filesystem(location)
    return bool(fs.exists(path))


def names(location: str) -> list[str]:
    """The sorted entries of a folder. A file or an absent location has none."""
    fs, path = filesystem(location)
    if not fs.isdir(path):
        return []
    entries = (entry.rstrip("/") for entry in fs.ls(path, detail=False))
    return sorted(entry.rpartition("/")[2] for entry in entries if entry != path.rstrip("/"))


def is_vacant(location: str) -> bool:
    """Whether writing here would replace nothing: the location is absent or an empty folder."""
    fs, path = filesystem(location)
    return not names(location) if fs.isdir(path) else not fs.exists(path)


def overlaps(first: str, second: str) -> bool:
    """Whether two locations are the same or one lies inside the other, links followed."""
    a, b = (_identity(location).rstrip("/") + "/" for location in (first, second))
    return a.startswith(b) or b.startswith(a)


def _identity(location: str) -> str:
    innermost = location.rpartition("::")[2] if is_url(location) else location
    location = normalise(innermost or location)
    return redact(location) if is_url(location) else os.path.realpath(location)


def remove(location: str) -> None:
    """Delete a file or a whole folder, if it is there. A link goes, not what it points to."""
    with contextlib.suppress(FileNotFoundError):
        if is_url(location):
            fs, path = filesystem(location)
            if glob.has_magic(path):  # `rm` would take the name for a pattern.
                for file in fs.find(path):
                    fs.rm_file(file)
            else:
                fs.rm(path, recursive=True)
        else:
            atomic.delete(Path(location))


def read_bytes(location: str) -> bytes | None:
    """The content of a file, or None if there is no such file."""
    fs, path = filesystem(location)
    try:
        return bytes(fs.cat_file(path))
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def write_bytes(location: str, content: bytes) -> None:
    """Write a file whole or not at all."""
    if is_url(location):
        fs, path = filesystem(location)
        fs.pipe_file(path, content)
        return
    target = Path(location)
    target.parent.mkdir(parents=True, exist_ok=True)
    with atomic.replacing(target) as draft, draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def free_space(location: str) -> int | None:
    """Free bytes where a location is or would be. None for a URL, which tells no limit."""
    if is_url(location):
        return None
    path = Path(location).absolute()
    return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free
