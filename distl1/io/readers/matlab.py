"""MATLAB's .mat files. Those before version 7.3 cannot be read in parts, and are loaded."""

from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.stored_array import SourceFile, StoredArray
from distl1.io.readers import hdf5
from distl1.io.readers.catalog import Catalog, Entry
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.lazy_arrays import Concatenated, Rearranged, transposed

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_DTYPES = {"double": "f8", "single": "f4", "logical": "?", "sparse": "f8", "char": "U1"}
_DTYPES |= {name: name for name in _INTEGERS}


def open_file(file: InputFile, version_7_3: bool) -> Catalog:
    with file.open() as stream:  # SciPy writes only version 5, and in this machine's byte order.
        writable = stream.read(128)[124:] == np.array([0x0100, 0x4D49], np.uint16).tobytes()
    file.format = "matlab 7.3" if version_7_3 else "matlab" if writable else None
    if version_7_3:
        with hdf5.opened(file) as root:
            return _members(file, root, "")
    with file.open() as stream:
        listed = require("scipy.io", "matlab").whosmat(stream)
    catalog: Catalog = {}
    for name, shape, kind in listed:
        dtype = np.dtype(_DTYPES.get(kind, "O"))
        if kind in ("struct", "cell"):
            catalog |= _fields(file, name, _load(file, name))
        else:
            catalog[name] = Entry(
                shape=shape, dtype=dtype, open=partial(_loaded, file, name, dtype)
            )
    return catalog


def _load(file: InputFile, name: str) -> Any:
    loadmat = require("scipy.io", "matlab").loadmat
    # SciPy has this option since 1.15, and later ones warn about a sparse matrix without it.
    options = {"spmatrix": False} if "spmatrix" in signature(loadmat).parameters else {}
    with file.open() as stream:
        return loadmat(stream, variable_names=[name], **options)[name]


def _loaded(file: InputFile, name: str, dtype: np.dtype) -> StoredArray:
    array = _load(file, name)
    # The file keeps whole numbers in the smallest type that holds them.
    return _in_memory(file, array.astype(dtype) if array.dtype.kind in "iu" else array)


def _fields(file: InputFile, path: str, value: Any) -> Catalog:
    """The arrays in a struct or a cell array. Each field of a struct array is like a cell array."""
    if not hasattr(value, "dtype"):
        return {}
    if value.dtype.names:
        nested = (_fields(file, f"{path}/{name}", value[name]) for name in value.dtype.names)
        return {name: entry for catalog in nested for name, entry in catalog.items()}
    if value.dtype == object and value.size == 1:
        return _fields(file, path, value.item())
    if value.dtype == object:
        value = _stacked(list(value.ravel("F")))
    return {
        path: Entry(
            shape=value.shape, dtype=value.dtype, open=partial(_in_memory, file, value, whole=False)
        )
    }


def _stacked(cells: list[Any]) -> np.ndarray:
    """Cells of one shape, such as a movie's frames, along a last axis. Any others are no matrix."""
    alike = all(isinstance(c, np.ndarray) and c.shape == cells[0].shape for c in cells)
    if cells and alike and all(cell.dtype.kind in "biuf" for cell in cells):
        return np.stack(cells, axis=-1)
    return np.empty(len(cells), object)


def _in_memory(file: InputFile, array: Any, whole: bool = True) -> StoredArray:
    """Only a `whole` variable that is dense can be replaced in a copy of the file."""
    stored = replace(file.stored_array(array), access="memory", unit=None, sample_dim=-1)
    plain = whole and isinstance(array, np.ndarray)
    return stored if plain else replace(stored, files=(SourceFile(file.location),))


def _members(file: InputFile, group: Any, prefix: str) -> Catalog:
    catalog = {}
    for name, node in group.items():
        kind = np.bytes_(node.attrs.get("MATLAB_class", "")).decode()
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            entry = Entry(
                shape=shape, dtype=np.dtype(float), open=partial(_sparse, file, node.name, shape)
            )
            catalog[prefix + name] = entry
        elif not hasattr(node, "shape"):
            catalog |= {} if name.startswith("#") else _members(file, node, f"{prefix}{name}/")
        elif node.dtype == object:  # references: a cell array, or a field of a struct array
            catalog |= _referred(file, node, prefix + name)
        elif "MATLAB_empty" not in node.attrs:
            stored = replace(transposed(hdf5.stored(file, node)), sample_dim=-1)
            if node.dtype.names or kind == "char":  # Neither holds real numbers as it is stored.
                stored.array.dtype = np.dtype("U1" if kind == "char" else complex)
            dtype = stored.array.dtype if kind in _DTYPES or not kind else np.dtype(object)
            catalog[prefix + name] = Entry(
                shape=stored.array.shape, dtype=dtype, open=partial(replace, stored)
            )
    return catalog


def _referred(file: InputFile, references: Any, path: str) -> Catalog:
    cells = [references.file[reference] for reference in references[...].ravel() if reference]
    if len(cells) == 1 and not hasattr(cells[0], "shape"):
        return _members(file, cells[0], f"{path}/")
    kinds = {
        (getattr(c, "shape", None), np.bytes_(c.attrs.get("MATLAB_class", "")).decode())
        for c in cells
    }
    shape, kind = kinds.pop() if len(kinds) == 1 else (None, "")
    if shape is None or kind not in _DTYPES or kind == "char" or len(shape) < 2:
        return {
            path: Entry(
                shape=(len(cells),),
                dtype=np.dtype(object),
                open=partial(_in_memory, file, np.empty(0, object)),
            )
        }
    axes, shape = (*range(len(shape))[::-1], None), (*shape[::-1], 1)
    frames = [file.stored_array(Rearranged(hdf5.stored(file, c).array, axes, shape)) for c in cells]
    array = Concatenated(frames, axis=len(shape) - 1)
    stored = replace(
        file.stored_array(array, shape), sample_dim=-1, files=(SourceFile(file.location),)
    )
    return {path: Entry(shape=array.shape, dtype=array.dtype, open=partial(replace, stored))}


def _sparse(file: InputFile, path: str, shape: tuple[int, int]) -> StoredArray:
    sparse = require("scipy.sparse", "matlab")
    with hdf5.opened(file) as root:
        parts = tuple(np.asarray(root[path].get(name, [])) for name in ("data", "ir", "jc"))
    return _in_memory(file, sparse.csc_array(parts, shape))
