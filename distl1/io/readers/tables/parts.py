"""One table in many files of Parquet or of delimited text, as Spark and Dask write them."""

import contextlib
import re
import warnings
from collections import Counter

from distl1.core.errors import InputWarning, warn
from distl1.core.options import ReadOptions
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.tables import delimited, parquet

_ENDING = re.compile(r"\.(?:(parquet|parq|pq)|(?:csv|tsv)(?:\.gz|\.bz2|\.xz)?)$", re.IGNORECASE)
_BOOKKEEPING = re.compile(r"(^|/)_[^=/]*(/|$)")  # such as _SUCCESS and _delta_log/


def _kind(name: str) -> str | None:
    found = _ENDING.search(name.partition("?")[0])
    return found and ("Parquet" if found[1] else "CSV")


def among(files: dict[str, str]) -> dict[str, str]:
    """Those that are the parts of a table, with a note on the others."""
    if log := next((name for name in files if name.startswith("_delta_log/")), None):
        raise ValueError(f"only {log} tells which files hold the table: pass it as a frame instead")
    names = [name for name in files if not _BOOKKEEPING.search(name)]
    if not (counts := Counter(filter(None, map(_kind, names)))):
        return {}
    kind = counts.most_common(1)[0][0]
    if others := [name for name in names if _kind(name) != kind]:
        warn(f"skipped {len(others)} of {len(names)} files, which are no {kind}, as {others[0]}")
    return {name: files[name] for name in names if _kind(name) == kind}


def open_many(files: dict[str, str], options: ReadOptions) -> StoredArray | None:
    """None if they are no parts of a table. Bare matrices of text are a series of samples."""
    kinds = set(map(_kind, files))
    if kinds not in ({"Parquet"}, {"CSV"}):
        return None
    opened = {name: InputFile(location).seekable() for name, location in files.items()}
    if kinds == {"Parquet"}:
        return parquet.open_parts(opened, options)
    # An error is raised again below, with the file's name.
    with (
        warnings.catch_warnings(action="ignore", category=InputWarning),
        contextlib.suppress(ValueError),
    ):
        if delimited.open_file(next(iter(opened.values())), options).layout.kind != "table":
            return None
    return delimited.open_parts(opened, options)
