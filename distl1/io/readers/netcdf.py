"""NetCDF files, read by the NetCDF library itself."""

import contextlib
import math
import threading
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.layout import BOUNDS_KEYS
from distl1.io.readers import cf
from distl1.io.readers.catalog import Catalog
from distl1.io.readers.input_file import InputFile, xarrays_lock
from distl1.io.readers.lazy_arrays import Box

_MOST_PRELOADED = 10**5
_LIBRARY_LOCK = threading.Lock()  # It is not thread-safe, even across files.


@contextlib.contextmanager
def _opened(file: InputFile) -> Iterator[Any]:
    netcdf = require("netCDF4", "netcdf")
    with _LIBRARY_LOCK, xarrays_lock("NETCDFC_LOCK"), netcdf.Dataset(file.unchanged_path()) as root:
        root.set_auto_maskandscale(False)
        root.set_auto_chartostring(False)
        yield root


def open_file(file: InputFile) -> Catalog:
    file.format = "netcdf"
    file = file.local()
    with _opened(file) as root:
        variables = dict(_variables(file, root))
        attrs = _attrs(root)
        classic = root.data_model.startswith("NETCDF3")
    # The library would read the lost end of a classic file as zeros.
    needed = sum(math.prod(v.shape) * v.dtype.itemsize for v in variables.values())
    if classic and Path(file.path).stat().st_size < needed:
        raise EOFError("the file is cut short")
    return cf.catalog(variables, attrs)


def _variables(file: InputFile, group: Any) -> Iterator[tuple[str, cf.Variable]]:
    # Opening the file again for each coordinate would make a long series several times as slow.
    bounds = (cf.named_in(_attrs(v), *BOUNDS_KEYS) for v in group.variables.values())
    labels = set(group.dimensions).union(*bounds)
    for name, variable in group.variables.items():
        path = f"{group.path}/{name}".lstrip("/")
        dtype = variable.datatype if isinstance(variable.datatype, np.dtype) else np.dtype(object)
        chunks = variable.chunking()
        array = _Variable(file, path, variable.shape, dtype)
        if name in labels and variable.size <= _MOST_PRELOADED and dtype.kind in "iuf":
            array.preloaded = variable[...]
        yield (
            path,
            cf.Variable(
                shape=variable.shape,
                dtype=dtype,
                dims=variable.dimensions,
                attrs=_attrs(variable),
                open=partial(
                    file.chunked_array, array, chunks if isinstance(chunks, list) else None
                ),
                netcdf=True,
            ),
        )
    for child in group.groups.values():
        yield from _variables(file, child)


def _attrs(node: Any) -> dict[str, Any]:
    return {key: node.getncattr(key) for key in node.ncattrs()}


class _Variable:
    preloaded: np.ndarray | None = None

    def __init__(self, file: InputFile, path: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.file, self.path, self.shape, self.dtype = file, path, shape, dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        if self.preloaded is not None:
            return self.preloaded[box]
        with _opened(self.file) as root:
            return root[self.path][box]
