"""HDF5 files, with dimension scales as coordinates, so NetCDF 4 too."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from distl1.errors import require
from distl1.inputs.layout import Layout
from distl1.inputs.stored_array import StoredArray
from distl1.readers import anndata, cf
from distl1.readers.catalog import Catalog
from distl1.readers.input_file import InputFile
from distl1.readers.lazy_arrays import Box
from distl1.storage import locations
from distl1.storage.layout import plain_attrs

_INTERNAL = ("DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST", "CLASS", "NAME", "_Netcdf4")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


@contextlib.contextmanager
def opened(file: InputFile) -> Iterator[Any]:
    h5py = require("h5py", "hdf5")
    remote = locations.is_url(file.path)
    with (
        file.open() if remote else contextlib.nullcontext(file.unchanged_path()) as stream,
        h5py.File(stream, "r") as root,
    ):
        yield root


def open_file(file: InputFile) -> Catalog:
    variables = {}

    def visit(path: str, node: Any) -> None:
        if getattr(node, "shape", None) is None:
            return
        if _BARE_DIMENSION not in str(node.attrs.get("NAME")):
            variables[path] = _variable(node, partial(replace, stored(file, node)))

    with opened(file) as root:
        root.visititems(visit)
        found = cf.catalog(variables)
        return anndata.catalog(found, root, file.location) if anndata.is_anndata(root) else found


def has_readable_strings(file: InputFile) -> bool:
    """Whether there are strings of varying length, and no filter that h5py lacks."""
    h5py = require("h5py", "hdf5")
    with opened(file) as root:
        nodes: list[Any] = []
        root.visititems(lambda _, node: nodes.append(node))
        datasets = [node for node in nodes if isinstance(node, h5py.Dataset)]
        lists = [dataset.id.get_create_plist() for dataset in datasets]
        filters = {p.get_filter(i)[0] for p in lists for i in range(p.get_nfilters())}
        strings = any(dataset.dtype.hasobject for dataset in datasets)
        return strings and all(map(h5py.h5z.filter_avail, filters))


def open_dataset(dataset: Any) -> StoredArray:
    """A dataset of a file that the user has open."""
    file = dataset.file.filename
    places = (locations.normalise(file),) if Path(file).is_file() else ()
    unit = dataset.chunks or (1, *dataset.shape[1:])
    bare = partial(StoredArray, dataset, Layout(dataset.shape), "driver", unit, locations=places)
    return cf.decoded({dataset.name: _variable(dataset, bare)}, dataset.name)


def stored(file: InputFile, dataset: Any) -> StoredArray:
    return file.stored_array(_Dataset(file, dataset), dataset.chunks)


def _variable(dataset: Any, opener: Any) -> cf.Variable:
    dims = [axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in dataset.dims]
    if dataset.is_scale and dataset.ndim == 1:
        dims = [dataset.name.rpartition("/")[2]]
    attrs = {key: dataset.attrs[key] for key in dataset.attrs if not key.startswith(_INTERNAL)}
    for key, value in attrs.items():
        if np.shape(value) == (1,):  # as NetCDF keeps a scalar
            attrs[key] = value = value[0]
        if np.asarray(value).dtype.kind not in "iuf":
            attrs |= plain_attrs({key: value})
    names = tuple(dims) if all(dims) else ()
    netcdf = "_NCProperties" in dataset.file.attrs
    return cf.Variable(dataset.shape, dataset.dtype, names, attrs, opener, netcdf)


class _Dataset:
    """Opens its file for each read, so it can be sent to a worker and holds no lock."""

    def __init__(self, file: InputFile, dataset: Any) -> None:
        self.file, self.name = file, dataset.name
        self.shape, self.dtype = dataset.shape, dataset.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        with opened(self.file) as root:
            dataset = root[self.name]
            return dataset.asstr(errors="replace")[box] if self.dtype.hasobject else dataset[box]
