"""A view of a fit, written under its own name."""

from dataclasses import replace
from typing import Any

import numpy as np

from distl1.io.inputs.layout import Layout, Series
from distl1.io.writers import formats, geotiff, images, series
from distl1.io.writers.formats import Format
from distl1.io.writers.publish import Kind, published
from distl1.storage import locations

_PICTURES = ("png", "tiff")


def write(
    array: Any,
    layout: Layout,
    location: locations.Location,
    *,
    name: str,
    overwrite: bool = False,
    format: str | None = None,
) -> None:
    """Write a d x n Dask array as the variable `name`. The ending of `location` is the format."""
    location = locations.normalise(location)
    chosen = _format_for(layout, location, format)
    as_it_came, of_pictures = _as_it_came(layout), _is_of_pictures(layout)
    layout = _layout_of_view(layout, name, chosen)
    grid = geotiff.grid_of(layout) if chosen.name == "tiff" else None
    if chosen.name == "tiff" and not grid and array.dtype != np.bool_:
        array = array.astype(np.float32)

    def write_files(layout: Layout, names: list[str], kind: Kind) -> None:
        parts = series.parts(array, layout)
        with published(location, kind, overwrite) as draft:
            series.write_folder(
                draft, names, lambda _, path: chosen.write(*next(parts), path, name)
            )

    folder = formats.by_ending(location) != chosen
    if folder and layout.series and chosen == as_it_came and not of_pictures:
        names = list(layout.series.names)
        write_files(layout, names, series.folder_of(names))
    elif folder and grid:
        names = [f"{stem}.tif" for stem in images.stems(layout)]
        each = Series(
            dim=layout.sample_dim, names=tuple(names), lengths=(1,) * len(names), stacked=True
        )
        if layout.sample_axis not in grid.axes:
            write_files(replace(layout, series=each), names, images.FOLDER)
        else:
            write_files(replace(layout, series=None), names[:1], images.FOLDER)
    elif folder and chosen.name in _PICTURES:
        images.check_shape(layout, single_picture=False)
        with published(location, images.FOLDER, overwrite) as draft:
            images.write_folder(array, layout, draft, name, format=chosen.name)
    else:
        chosen.check_shape(layout)
        with published(location, chosen.kind, overwrite) as draft:
            chosen.write(array, layout, draft, name)


def check_room(
    layout: Layout, location: str, format: str | None, dtype: np.dtype, numbers: int
) -> None:
    """Refuse a view that cannot fit the disk. `numbers` of its entries hardly compress."""
    advice = (
        "use fit.predict for single entries, or write the residual or the outliers of a sparse "
        "input as a long table, .mtx or .npz"
    )
    _format_for(layout, location, format).check_room(layout, location, dtype, numbers, advice)


def _format_for(layout: Layout, location: str, name: str | None) -> Format:
    if name is None and not locations.suffix(location):
        default = "png" if _is_of_pictures(layout) and layout.image_shape else None
        as_it_came = _as_it_came(layout)
        name = default or (as_it_came.name if as_it_came else None)
    return formats.choose(location, name)


def _as_it_came(layout: Layout) -> Format | None:
    return formats.by_ending(layout.series.names[0]) if layout.series else None


def _is_of_pictures(layout: Layout) -> bool:
    return layout.sample_dim == "image" or not _as_it_came(layout)


def _layout_of_view(layout: Layout, name: str, format: Format) -> Layout:
    """A residual and a mask are not the quantity that the input was."""
    attrs, metadata = dict(layout.attrs), layout.metadata
    if name in ("residual", "outliers"):
        kept = ["units"] * (name == "residual") + ["bits_per_sample"] * (format.name == "png")
        attrs = {key: attrs[key] for key in kept if key in attrs}
        metadata = replace(metadata, valid_range=None)
    if layout.name:
        attrs["input_variable"] = layout.name
    return layout if format.table else replace(layout, attrs=attrs, metadata=metadata)
