"""Filled variables as xarray objects, which `to_netcdf` and `to_zarr` save without harm."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distl1.core.errors import require
from distl1.io.inputs.encoding import PACKING_KEYS, RANGE_KEYS, Encoding
from distl1.io.inputs.variables import Filled


def like(X: Any, variables: Sequence[Filled]) -> Any:
    """A copy of a DataArray or a Dataset. The variables of a file become one or the other."""
    if hasattr(X, "data_vars"):
        names = {str(name): name for name in X.data_vars}
        pairs = ((names[str(it.stored.variable)], it) for it in variables)
        return X.assign({name: _refilled(X[name], it).variable for name, it in pairs})
    if hasattr(X, "dims"):
        return _refilled(X, *variables)
    arrays = {}
    for each in variables:
        layout, name = each.stored.layout, str(each.stored.variable)
        array = layout.label(layout.fold(each.exact()))
        dims = [f"{name}_{dim}" for dim in layout.dims]
        arrays[name] = array if layout.kind == "xarray" else (dims, array)
    if len(arrays) == 1:
        return array
    attrs = variables[0].stored.layout.metadata.attrs
    return require("xarray", "netcdf").Dataset(arrays, attrs=attrs)


def _refilled(array: Any, filled: Filled) -> Any:
    """What describes the stored numbers stays only if it is seen to hold of the fills too."""
    stored = filled.stored
    values = stored.layout.fold(filled.exact())
    copy = array.copy(deep=False, data=values)
    was_decoded = not array.attrs.keys() & set(PACKING_KEYS)
    seen = values[~np.isnan(values)] if was_decoded and isinstance(values, np.ndarray) else None
    low, high = stored.encoding.valid
    in_range = seen is not None and bool(((low <= seen) & (seen <= high)).all())
    packs = np.dtype(array.encoding.get("dtype", float)).kind != "f"
    fits = not packs or (seen is not None and _fits(seen, array.encoding, seen.size < values.size))
    dropped: tuple[str, ...] = () if fits and was_decoded else (*PACKING_KEYS, "dtype")
    copy.encoding = {key: it for key, it in array.encoding.items() if key not in dropped}
    dropped += () if in_range and fits else RANGE_KEYS
    copy.attrs = {key: it for key, it in array.attrs.items() if key not in dropped}
    return copy


def _fits(values: np.ndarray, encoding: dict[str, Any], has_gaps: bool) -> bool:
    """xarray packs by rounding, and lets a number wrap round or land on the fill value."""
    sentinels = [
        it for key in ("_FillValue", "missing_value") for it in np.ravel(encoding.get(key, []))
    ]
    numbers = np.rint((values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1))
    own = Encoding(
        missing=tuple(it for it in sentinels if it is not None),
        unsigned="true" in str(encoding.get("_Unsigned")).lower(),
    )
    again = own.values(own.encode(numbers, np.dtype(encoding["dtype"])), np.dtype(float))
    return np.array_equal(again, numbers) and bool(own.missing or not has_gaps)
