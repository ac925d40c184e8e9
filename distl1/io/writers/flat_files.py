"""CSV, and the files of NumPy and of MATLAB before version 7.3, which hold arrays end to end."""

import io
import itertools
import shutil
import tempfile
import zipfile
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distl1.core.alignment import contiguous
from distl1.core.errors import require
from distl1.io.inputs.layout import Layout
from distl1.io.writers.patches import Patch
from distl1.io.writers.streaming import bands, slabs
from distl1.io.writers.tables.cells import guarded
from distl1.storage import atomic


def write_npy(matrix: Any, layout: Layout, path: str, name: str) -> None:
    header = {"descr": matrix.dtype.str, "fortran_order": False, "shape": layout.shape}
    with Path(path).open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for slab in slabs(matrix, layout, path):
            file.write(contiguous(slab).data)


def edit_npy(path: str, patch: Patch) -> None:
    patch.apply(array := np.lib.format.open_memmap(path, "r+"))
    array.flush()


def edit_npz(path: str, patches: Sequence[Patch], without: Collection[str]) -> None:
    by_name = {patch.variable: patch for patch in patches}
    with (
        atomic.replacing(Path(path)) as draft,
        zipfile.ZipFile(path) as source,
        zipfile.ZipFile(draft, "w") as target,
        tempfile.TemporaryDirectory(prefix=".distl1-", dir=draft.parent) as scratch,
    ):
        for member in source.infolist():
            if (name := member.filename.removesuffix(".npy")) in without:
                continue
            with source.open(member) as content, (part := Path(scratch, "part")).open("wb") as file:
                shutil.copyfileobj(content, file)
            if name in by_name:
                edit_npy(str(part), by_name[name])
            target.write(part, member.filename, member.compress_type)


def edit_matlab(path: str, patches: Sequence[Patch], without: Collection[str]) -> None:
    """The variables that are not filled keep their bytes, whatever their class."""
    matlab = require("scipy.io.matlab", "matlab")
    by_name = {patch.variable: patch for patch in patches}
    with Path(path).open("rb") as file:
        header, variables = bytearray(file.read(128)), matlab.varmats_from_mat(file)
    elements: list[bytes] = []
    for name, alone in variables:
        compressed = alone.getvalue()[128] == 15
        if name in by_name:
            by_name[name].apply(array := matlab.loadmat(alone, mat_dtype=True)[name])
            matlab.savemat(alone := io.BytesIO(), {name: array}, do_compression=compressed)
        elif not name:  # The header says where this one lies, which holds the data of objects.
            header[116:124] = np.uint64(128 + sum(map(len, elements))).tobytes()
        elements += [] if name in without else [alone.getvalue()[128:]]
    Path(path).write_bytes(b"".join([header, *elements]))


def write_csv(matrix: Any, layout: Layout, path: str, name: str) -> None:
    """A matrix as it came. A larger array with a column for each sample, as it was factored."""
    across = layout.dims[1] if len(layout.shape) == 2 else layout.sample_dim
    if across != layout.sample_dim:
        matrix = matrix.T
    indexed = len(layout.shape) > 2 or layout.kind == "xarray"
    sizes = dict(zip(layout.dims, layout.shape, strict=True))
    levels = {dim: _levels(layout, dim, size, indexed) for dim, size in sizes.items()}
    heads = levels.pop(across)
    names = [guarded(title) if title else "" for dim in levels.values() for title, _ in dim]
    per_dim = (
        [",".join(c) + "," for c in zip(*(c for _, c in d), strict=True)] for d in levels.values()
    )
    prefixes = map("".join, itertools.product(*per_dim)) if names else itertools.repeat("")
    # Without labels an empty cell could be taken for a blank line or a trailing comma.
    gap = "" if names and heads else "NaN"
    texts = [*names, *(c for dim in (heads, *levels.values()) for _, cells in dim for c in cells)]
    encoding = "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"  # Excel needs the mark.
    with Path(path).open("w", encoding=encoding, errors="replace", newline="") as file:
        for _, cells in heads:
            file.write(",".join([*names, *cells]) + "\n")
        for row, prefix in zip(_rows(matrix, path, gap), prefixes, strict=False):
            file.write(f"{prefix}{row}\n")


def _levels(layout: Layout, dim: str, size: int, indexed: bool) -> list[tuple[str, list[str]]]:
    found = layout.levels(dim) or ([(dim, np.arange(size))] if indexed else [])
    return [(title, list(map(guarded, values))) for title, values in found]


def _rows(matrix: Any, path: str, gap: str) -> Iterator[str]:
    for band in bands(matrix, path):
        for row in band.view(np.uint8) if band.dtype == np.bool_ else band:
            # The shortest text that reads back as the same number, also for float32.
            cells = map(str, row if row.dtype == np.float32 else row.tolist())
            yield ",".join(cells).replace("nan", gap)
