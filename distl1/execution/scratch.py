"""The life of a job's scratch copy: where it goes, what a resume may trust, and when it is gone."""

import contextlib
import json
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from xxhash import xxh3_128

from distl1.core.errors import InputError
from distl1.execution.plan import Plan
from distl1.io.inputs.source import Source
from distl1.storage import locations
from distl1.storage.staging import ScratchError, refuse_newer_stage

_CHANGE_MARKS = ("mtime", "created", "ETag", "etag", "generation", "LastModified")


@contextlib.contextmanager
def scratch_location(plan: Plan, keep_as: str | None) -> Iterator[str]:
    """A kept copy outlives any failure but its own and bad input, which no resume gets past."""
    location = keep_as or locations.join(plan.scratch, f"distl1-{uuid.uuid4().hex}")
    if keep_as:
        refuse_newer_stage(keep_as)
    keep = False
    try:
        if plan.staged and not keep_as and plan.scratch == tempfile.gettempdir():
            with contextlib.suppress(OSError):  # Staging reports it.
                Path(location).mkdir(mode=0o700)  # Every user of the machine can look there.
        yield location
    except BaseException as error:
        keep = keep_as is not None and not isinstance(error, ScratchError | InputError)
        raise
    finally:
        if (plan.staged or keep_as) and not keep:
            with contextlib.suppress(Exception):  # Neither a result nor a failure is lost to this.
                locations.remove(location)


def source_stamp(source: Source) -> str | None:
    """Changes when the source's files or the way to read them change. None if that is unknown.

    A resume checks its data against the scratch copy, so it must never take up a stale one.
    """
    if source.origin is None or not source.locations or source.access == "dask":
        return None
    stamp = xxh3_128(json.dumps(source.origin, sort_keys=True).encode())
    for location in source.locations:
        fs, path = locations.filesystem(location)
        try:
            files = {} if location.startswith("http") else fs.find(path, detail=True)
        except OSError:
            return None
        marks = [
            (name, info["size"], [info[key] for key in _CHANGE_MARKS if key in info])
            for name, info in sorted(files.items())
        ]
        linked = any(info.get("islink") for info in files.values())
        if not marks or linked or not all(times for _, _, times in marks):
            return None
        stamp.update(repr(marks).encode())
    return stamp.hexdigest()
