"""A *location* is a local path or an fsspec URL, held as a plain `str`."""

import atexit
import contextlib
import glob
import itertools
import os
import re
import shutil
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

from distl1.core.errors import (
    InputError,
    MissingExtra,
    outage_behind,
    redact,
    require,
)
from distl1.storage import atomic

if TYPE_CHECKING:
    from zarr.abc.store import Store

Location = str | os.PathLike[str]

_URL = re.compile(r"^(?:\w+::)*[a-zA-Z][a-zA-Z0-9+.-]+://")

_BYTES_PER_COPY = 2**24
_PUBLIC_OPTIONS = ("anon", "endpoint_url", "region_name", "requester_pays", "account_name")

_closed_at_exit: set[int] = set()  # fsspec keeps one file system for each set of options


class _UrlWithOptions(str):
    """Takes fsspec's options wherever the URL goes, also to a worker, but never into its text."""

    options: dict[str, Any]


def with_options(location: str, options: Mapping[str, Any] | None) -> str:
    """`location`, to be opened with these options if it is a URL."""
    if not options or not is_url(location):
        return location
    url = _UrlWithOptions(location)
    url.options = dict(options)
    return url


def options_of(location: Location) -> dict[str, Any]:
    return location.options if isinstance(location, _UrlWithOptions) else {}


def public_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are known to hold no secret, and so may be stored."""
    public: dict[str, Any] = {}
    for key, value in options.items():
        if isinstance(value, Mapping) and (inner := public_options(value)):
            public[key] = inner
        elif key in _PUBLIC_OPTIONS and isinstance(value, str | bool):
            public[key] = redact(value) if isinstance(value, str) else value
        elif key == "token" and value == "anon":
            public[key] = value
    return public


def named_in(origin: Mapping[str, Any]) -> list[str]:
    """The locations among the arguments that open an input."""
    places = (origin[key] for key in ("X", "mask") if key in origin)
    return [each for place in places for each in ([place] if isinstance(place, str) else place)]


def protocol(location: str) -> str | None:
    return location.partition("://")[0] if is_url(location) else None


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
        return with_options(re.sub(r"^s3a://", "s3://", text).rstrip("/"), options_of(location))
    path = Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 (Path's refuses "~name.csv")
    return str(path.resolve() if ".." in path.parts else path)


def join(location: str, *names: str) -> str:
    if not is_url(location):
        return str(Path(location, *(name.lstrip("/") for name in names)))
    return with_options(
        "/".join([location.rstrip("/"), *filter(None, names)]), options_of(location)
    )


def parts(location: str) -> tuple[str, ...]:
    """The names along a location, from its drive or its protocol on."""
    return tuple(filter(None, location.split("/"))) if is_url(location) else Path(location).parts


def relative_names(files: list[str], folder: str | None) -> list[str]:
    """Each file's path from `folder`, or else from the deepest folder that holds them all."""
    paths = [parts(redact(file)) for file in files]
    levels = zip(*(path[:-1] for path in paths), strict=False)
    shared = itertools.takewhile(lambda names: len(set(names)) == 1, levels)
    depth = len(parts(redact(folder)) if folder else list(shared))
    return ["/".join(path[depth:]) for path in paths]


def suffix(location: str) -> str:
    return PurePosixPath(parts(redact(location).partition("::")[0])[-1]).suffix.lower()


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
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot open {redact(location)}: {error}") from error


def _options(url: str) -> dict[str, Any]:
    return ({} if url.startswith("http") else {"use_listings_cache": False}) | options_of(url)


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
    return _details(location) is not None if location.startswith("http") else bool(fs.exists(path))


def is_file(location: str) -> bool:
    return (_details(location) or {}).get("type") == "file"


def _details(location: str) -> dict[str, Any] | None:
    """fsspec's own `isfile`, and its `exists` on a web server, say no during an outage."""
    fs, path = filesystem(location)
    try:
        return dict(fs.info(path))
    except Exception as error:
        if outage_behind(error):
            raise
        return None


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
    return all(a == b for a, b in zip(_identity(first), _identity(second), strict=False))


def refuse_overlap(output: str, inputs: Iterable[str]) -> None:
    for location in inputs:
        if overlaps(output, location):
            raise InputError(
                redact(f"the output {output} overlaps {location}, which it is made from")
            )


def _identity(location: str) -> tuple[str, ...]:
    innermost = location.rpartition("::")[2] if is_url(location) else location
    location = normalise(innermost or location)
    real = redact(location) if is_url(location) else os.path.normcase(os.path.realpath(location))
    return parts(real)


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


def download(location: str, target: Path) -> None:
    fs, path = filesystem(location)
    options = {"block_size": 0} if location.startswith("http") else {}  # Needs no ranges.
    with fs.open(path, "rb", **options) as remote, target.open("wb") as copy:
        shutil.copyfileobj(remote, copy, _BYTES_PER_COPY)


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


def holds_only(location: str, allowed: Collection[str], *, drafts_of: Collection[str]) -> bool:
    """Whether it is absent, or a folder with nothing else in it."""
    if entries := names(location):
        return all(
            entry in allowed or any(atomic.is_draft(entry, name) for name in drafts_of)
            for entry in entries
        )
    return is_vacant(location)
