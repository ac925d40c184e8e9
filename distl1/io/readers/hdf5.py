"""HDF5 files, with dimension scales as coordinates, so NetCDF 4 too."""

import contextlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers import anndata, cf
from distl1.io.readers.catalog import Catalog
from distl1.io.readers.input_file import InputFile, xarrays_lock
from distl1.io.readers.lazy_arrays import Box
from distl1.storage import locations
from distl1.storage.layout import plain_attrs

_INTERNAL: tuple[str, ...] = (
    "DIMENSION_LIST",
    "DIMENSION_LABELS",
    "REFERENCE_LIST",
    "CLASS",
    "NAME",
    "_Netcdf4",
)
_INTERNAL += ("_NCProperties", "_nc3_strict")
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


@contextlib.contextmanager
def opened(file: InputFile) -> Iterator[Any]:
    h5py = require("h5py", "hdf5")
    remote = locations.is_url(file.path)
    with (
        xarrays_lock("HDF5_LOCK"),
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
            variables[path] = _variable(
                node, partial(file.chunked_array, _Dataset(file, node), node.chunks)
            )

    with opened(file) as root:
        file.format = "netcdf" if "_NCProperties" in root.attrs else "hdf5"
        root.visititems(visit)
        found = cf.catalog(variables, _attrs(root))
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
    bare = partial(
        StoredArray,
        array=dataset,
        layout=Layout(dataset.shape),
        access="driver",
        unit=unit,
        locations=places,
    )
    return cf.decoded({dataset.name: _variable(dataset, bare)}, dataset.name, {})


def stored(file: InputFile, dataset: Any) -> StoredArray:
    return file.chunked_array(_Dataset(file, dataset), dataset.chunks)


def _variable(dataset: Any, opener: Any) -> cf.Variable:
    dims = [axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in dataset.dims]
    if dataset.is_scale and dataset.ndim == 1:
        dims = [dataset.name.rpartition("/")[2]]
    return cf.Variable(
        shape=dataset.shape,
        dtype=dataset.dtype,
        dims=tuple(dims) if all(dims) else (),
        attrs=_attrs(dataset),
        open=opener,
        netcdf="_NCProperties" in dataset.file.attrs,
    )


def _attrs(node: Any) -> dict[str, Any]:
    attrs: dict[str, Any] = {}
    for key in node.attrs:
        if key.startswith(_INTERNAL):
            continue
        with contextlib.suppress(OSError, TypeError):  # It has a type that NumPy lacks.
            value = node.attrs[key]
            value = value[0] if np.shape(value) == (1,) else value  # as NetCDF keeps a scalar
            numeric = np.asarray(value).dtype.kind in "iuf"
            attrs |= {key: value} if numeric else plain_attrs({key: value})
    return attrs


class _Dataset:
    """Opens its file for each read, so it can be sent to a worker and holds no lock."""

    def __init__(self, file: InputFile, dataset: Any) -> None:
        self.file, self.name = file, dataset.name
        self.shape, self.dtype = dataset.shape, dataset.dtype

    def __getitem__(self, box: Box) -> np.ndarray:
        with opened(self.file) as root:
            dataset = root[self.name]
            return dataset.asstr(errors="replace")[box] if self.dtype.hasobject else dataset[box]
