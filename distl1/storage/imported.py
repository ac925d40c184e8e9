"""The store that `distl1 import` writes: a Zarr group with X, perhaps W, and the layout.

Of a sparse input it holds the observed entries instead, once by rows and once by columns.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from distl1.core.errors import InputError, refuse_newer
from distl1.core.panels import SIDES, Side
from distl1.io.inputs.encoding import PLAIN, Encoding
from distl1.io.inputs.source import Source, block_shape
from distl1.io.inputs.stored_array import StoredArray
from distl1.storage import locations
from distl1.storage.layout import plain_attrs, write_layout

VERSION = 3
_DENSE_VERSION = 2  # A dense store has nothing that is newer, so earlier releases may open it.
MARK = "distl1_import"
BYTES_PER_BLOCK = 2**26
ENTRIES_PER_CHUNK = 2**20
SPARSE_ENTRIES_PER_CHUNK = 2**18


def check(attrs: Mapping[str, Any], location: str | None) -> bool:
    """Whether these are the attributes of an imported store. Refuses one that cannot be used."""
    if MARK not in attrs:
        return False
    name = locations.redact(location or "the store")
    refuse_newer(name, attrs[MARK]["version"], VERSION)
    if not attrs[MARK]["complete"]:
        raise InputError(f"{name} is unfinished: import it again with --overwrite")
    return True


def write(source: Source, location: str, progress: Callable[[float], None]) -> None:
    """Copy the numbers as they are stored, a block at a time. The completion mark comes last."""
    import zarr

    mark: dict[str, Any] = {"version": _DENSE_VERSION, "complete": False}
    mark |= {"version": VERSION, "sparse": True} if source.sparse else {}
    store = locations.zarr_store(location, read_only=False)
    group = zarr.create_group(store, zarr_format=3, attributes={MARK: mark})
    if source.sparse:
        copies = [_copy_entries(source, group, side) for side in SIDES]
    else:
        arrays = {"X": source.values} | ({} if source.mask is None else {"W": source.mask})
        copies = [_copy(stored, group, name) for name, stored in arrays.items()]
    for number, copy in enumerate(copies):
        for done in copy:
            progress((number + done) / len(copies))
    write_layout(group, source.layout)
    group.attrs[MARK] = mark | {"complete": True}


def _copy_entries(source: Source, group: Any, side: Side) -> Iterator[float]:
    stored = source.values.counts(side)

    def created(name: str, size: int, dtype: Any) -> Any:
        return group.create_array(
            f"{side}/{name}",
            shape=(size,),
            dtype=dtype,
            chunks=(int(np.clip(size, 1, SPARSE_ENTRIES_PER_CHUNK)),),
            config={"write_empty_chunks": True},
        )

    kinds = {"places": np.int32, "X": source.dtype}
    kinds |= {"W": source.dtype} if source.may_have_weights else {}
    arrays = {name: created(name, int(stored.sum()), dtype) for name, dtype in kinds.items()}
    starts = np.zeros(len(stored) + 1, np.int64)
    for first, (values, weights) in source.pieces(side):
        at, stop = int(starts[first]), first + len(values)
        starts[first : stop + 1] = at + values.starts
        given = 1 if weights is None else weights.data
        parts = {"places": values.places, "X": values.data, "W": given}
        for name, array in arrays.items():
            array[at : at + values.size] = parts[name]
        yield stop / len(stored)
    for array in arrays.values():
        array.resize((int(starts[-1]),))  # Some of the stored entries may have been gaps.
    created("starts", len(starts), np.int64)[:] = starts


def _copy(stored: StoredArray, group: Any, name: str) -> Iterator[float]:
    shape, encoding = stored.layout.matrix_shape, stored.encoding
    dtype = stored.array.dtype.newbyteorder("=")
    if stored.masked:  # No stored number stands for its gaps.
        dtype, encoding = encoding.dtype(dtype), PLAIN
    block, chunks = _tiling(shape, stored.chunks, BYTES_PER_BLOCK // dtype.itemsize)
    array = group.create_array(
        name,
        shape=shape,
        dtype=dtype,
        chunks=chunks,
        dimension_names=("row", "column"),
        attributes=_as_attrs(encoding) | {MARK: {"version": _DENSE_VERSION, "complete": False}},
        config={"write_empty_chunks": True},  # So an absent chunk is known to be a lost one.
    )
    spans = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, block, strict=True)
    )
    boxes = list(itertools.product(*spans))
    for number, box in enumerate(boxes, 1):
        numbers = stored.read(*box)
        if stored.masked:
            numbers = stored.encoding.values(numbers, dtype)
        array[box] = numbers
        yield number / len(boxes)
    array.attrs[MARK] = {"version": _DENSE_VERSION, "complete": True}


def _tiling(
    shape: tuple[int, int], unit: tuple[int, int], entries: int
) -> tuple[tuple[int, int], tuple[int, int]]:
    """The block to read at once, and chunks that divide it and suit rows as well as columns."""
    rows, columns = block_shape(shape, unit, entries)
    width = _even_part(columns, max(math.isqrt(ENTRIES_PER_CHUNK), ENTRIES_PER_CHUNK // rows))
    height = _even_part(rows, max(1, ENTRIES_PER_CHUNK // width))
    block = (
        rows if rows == shape[0] else rows // height * height,
        columns if columns == shape[1] else columns // width * width,
    )
    return block, (height, width)


def _even_part(size: int, largest: int) -> int:
    return math.ceil(size / math.ceil(size / largest))


def _as_attrs(encoding: Encoding) -> dict[str, Any]:
    attrs: dict[str, Any] = {"missing_value": encoding.missing} if encoding.missing else {}
    if encoding.packed:
        attrs |= {"scale_factor": encoding.scale, "add_offset": encoding.offset}
    ends = zip(("valid_min", "valid_max"), encoding.valid, strict=True)
    attrs |= {key: end for key, end in ends if math.isfinite(end)}
    return plain_attrs(attrs | ({"_Unsigned": "true"} if encoding.unsigned else {}))
