"""Choosing the data and the mask among the variables of a file."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distl1.core.errors import InputError
from distl1.io.inputs.stored_array import StoredArray

# Only beside these is a variable W taken for the mask: beside U and V it is a wind.
DATA_NAMES = ("X", "M")
MASK_NAME = "W"


class Entry(NamedTuple):
    """A variable that has not been opened yet."""

    shape: tuple[int, ...]
    dtype: np.dtype
    open: Callable[[], StoredArray]
    auxiliary: bool = False  # a coordinate or its bounds
    measured: bool = False  # a quantity in a dataset, which a fill takes without being told


Catalog = dict[str, Entry]


def opened(catalog: Catalog, name: str) -> StoredArray:
    stored = catalog[name].open()
    if stored.imported:
        return stored
    layout = replace(stored.layout, name=stored.layout.name or name)  # The summary says which.
    return replace(stored, layout=layout, variable=stored.variable or name, siblings=tuple(catalog))


def choose_data(catalog: Catalog, variable: str | None, mask_variable: str | None) -> str:
    if variable is not None:
        return find(catalog, variable)
    names = [name for name in _matrices(catalog) if name != mask_variable]
    if MASK_NAME in names or mask_variable:
        for name in DATA_NAMES:
            if name in names:
                return name
    if "X" in names and "Y" not in names:  # Together they are a mesh, or features and targets.
        return "X"
    # MATLAB keeps scalars and vectors as matrices, and a grid's land mask has fewer dimensions.
    depth = {name: sum(size > 1 for size in catalog[name].shape) for name in names}
    deepest = [name for name in names if depth[name] == max(depth.values())]
    return _only(catalog, deepest, "--variable")


def choose_mask(catalog: Catalog, mask_variable: str | None) -> str:
    if mask_variable is not None:
        return find(catalog, mask_variable)
    names = _matrices(catalog) or _matrices(catalog, least_ndim=1)
    return MASK_NAME if MASK_NAME in names else _only(catalog, names, "--mask-variable")


def companion_mask(catalog: Catalog, data: str) -> str | None:
    """The W that stands beside an X or an M."""
    folder, slash, name = data.rpartition("/")
    mask = folder + slash + MASK_NAME
    return mask if name in DATA_NAMES and mask in catalog else None


def find(catalog: Catalog, name: str) -> str:
    if str(name).lstrip("/") not in catalog:
        raise InputError(f"there is no variable {name!r}, only {_listing(catalog, list(catalog))}")
    return name.lstrip("/")


def _matrices(catalog: Catalog, least_ndim: int = 2) -> list[str]:
    return [
        name
        for name, entry in catalog.items()
        if len(entry.shape) >= least_ndim and entry.dtype.kind in "biufc" and not entry.auxiliary
    ]


def _only(catalog: Catalog, names: list[str], option: str) -> str:
    if not names:
        raise InputError(
            "no variable is an array of numbers with two or more dimensions: found "
            + _listing(catalog, list(catalog))
        )
    if len(names) > 1:
        raise InputError(f"choose a variable with {option}: {_listing(catalog, names)}")
    return names[0]


def _listing(catalog: Catalog, names: list[str]) -> str:
    shown = [f"{name} ({' x '.join(map(str, catalog[name].shape))})" for name in names[:20]]
    return ", ".join(shown + ["..."] * (len(names) > 20)) or "nothing"
