"""MATLAB's .mat files. Those before version 7.3 cannot be read in parts, and are loaded."""

from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np

from distl1.errors import require
from distl1.inputs.layout import Layout
from distl1.inputs.stored_array import StoredArray
from distl1.readers import hdf5
from distl1.readers.catalog import Catalog, Entry
from distl1.readers.input_file import InputFile
from distl1.readers.lazy_arrays import transposed

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_DTYPES = {"double": "f8", "single": "f4", "logical": "?", "sparse": "f8", "char": "U1"}
_DTYPES |= {name: name for name in _INTEGERS}


def open_file(file: InputFile, version_7_3: bool) -> Catalog:
    if version_7_3:
        with hdf5.opened(file) as root:
            return _members(file, root, "")
    with file.open() as stream:
        listed = require("scipy.io", "matlab").whosmat(stream)
    catalog: Catalog = {}
    for name, shape, kind in listed:
        dtype = np.dtype(_DTYPES.get(kind, "O"))
        if kind == "struct" and shape == (1, 1):
            catalog |= _fields(file, name, _load(file, name))
        else:
            catalog[name] = Entry(shape, dtype, partial(_loaded, file, name, dtype))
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
    if not value.dtype.names or value.shape != (1, 1):
        return {path: Entry(value.shape, value.dtype, partial(_in_memory, file, value))}
    nested = (_fields(file, f"{path}/{name}", value[0, 0][name]) for name in value.dtype.names)
    return {name: entry for catalog in nested for name, entry in catalog.items()}


def _in_memory(file: InputFile, array: Any) -> StoredArray:
    return StoredArray(array, Layout(array.shape), locations=(file.location,), sample_dim=-1)


def _members(file: InputFile, group: Any, prefix: str) -> Catalog:
    catalog = {}
    for name, node in group.items():
        kind = np.bytes_(node.attrs.get("MATLAB_class", "")).decode()
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            entry = Entry(shape, np.dtype(float), partial(_sparse, file, node.name, shape))
            catalog[prefix + name] = entry
        elif not hasattr(node, "shape"):
            catalog |= {} if name.startswith("#") else _members(file, node, f"{prefix}{name}/")
        elif "MATLAB_empty" not in node.attrs:
            field = replace(transposed(hdf5.stored(file, node)), sample_dim=-1)
            if node.dtype.names or kind == "char":  # Neither holds real numbers as it is stored.
                field.array.dtype = np.dtype("U1" if kind == "char" else complex)
            dtype = field.array.dtype if kind in _DTYPES or not kind else np.dtype(object)
            catalog[prefix + name] = Entry(field.array.shape, dtype, partial(replace, field))
    return catalog


def _sparse(file: InputFile, path: str, shape: tuple[int, int]) -> StoredArray:
    sparse = require("scipy.sparse", "matlab")
    with hdf5.opened(file) as root:
        parts = tuple(np.asarray(root[path].get(name, [])) for name in ("data", "ir", "jc"))
    return _in_memory(file, sparse.csc_array(parts, shape))
