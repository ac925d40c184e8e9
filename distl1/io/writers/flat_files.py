"""NumPy's .npy and CSV, which are written from front to back."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from distl1.core.alignment import contiguous
from distl1.io.inputs.layout import Layout
from distl1.io.writers.streaming import bands, slabs
from distl1.io.writers.tables.cells import guarded


def write_npy(matrix: Any, layout: Layout, path: str, name: str) -> None:
    header = {"descr": matrix.dtype.str, "fortran_order": False, "shape": layout.shape}
    with Path(path).open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for slab in slabs(matrix, layout, path):
            file.write(contiguous(slab).data)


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
