"""Draw a column of the matrix as what it was: a photograph, or a map with its coordinates."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from distl1.display.canvas import literal
from distl1.display.labels import side_dims
from distl1.display.sample import MAX_SIDE
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Layout


class Thumbnail:
    """The `rows` of the matrix that make a thumbnail, and how to draw values given for them."""

    def __init__(self, layout: Layout, max_rows: int | None = None) -> None:
        assert layout.image_shape is not None
        height, width, *channels = layout.image_shape
        depth = math.prod(channels)
        self.in_colour = bool(channels)
        tall = height if max_rows is None else int(np.clip(max_rows // (width * depth), 1, height))
        self.cropped = tall < height
        wide = min(width, max(2 * tall, MAX_SIDE)) if self.cropped else width
        y, x = _middle(height, tall), _middle(width, wide)
        self._pixels = (y[:, None] * width + x) * depth
        self._aspect = tall / wide

        dims = [dim for dim, size in side_dims(layout, "rows").items() if size > 1][:2]
        found = [_monotonic_coord(layout, dim, at) for dim, at in zip(dims, (y, x), strict=True)]
        self._coords = [coord for coord in found if coord] if all(found) and not channels else []
        if self._coords:
            self._orient()
        self.is_photo = not self._coords and "units" not in layout.attrs
        self.rows = (self._pixels[..., None] + np.arange(min(depth, 3))).ravel()  # No alpha.

    @property
    def aspect(self) -> float:
        """Height over width on the page."""
        return float(np.clip(self._aspect, 0.25, 2))

    def fold(self, values: np.ndarray) -> np.ndarray:
        return values.reshape((*self._pixels.shape, 3) if self.in_colour else self._pixels.shape)

    def draw(self, axes: Any, image: np.ndarray, ticks: bool = False, **style: Any) -> Any:
        if self._coords:
            y, x = self._coords
            drawn = axes.pcolorfast(_edges(x.values), _edges(y.values), image, **style)
            if y.attrs.get("positive") == "down":
                axes.invert_yaxis()
        else:
            drawn = axes.imshow(image, aspect="auto", **style)
        axes.set_box_aspect(self.aspect)
        axes.tick_params(labelsize=8)
        if ticks and self._coords:
            axes.set_xlabel(literal(x.dims[0]), fontsize=8)
            axes.set_ylabel(literal(y.dims[0]), fontsize=8)
            axes.label_outer()
        else:
            axes.set(xticks=[], yticks=[])
        return drawn

    def _orient(self) -> None:
        """North is up and east is right, and a degree of longitude shrinks towards the poles."""
        if _is_latitude(self._coords[1]):
            self._coords.reverse()
            self._pixels = self._pixels.T
        for axis, coord in enumerate(self._coords):
            if coord.values[0] > coord.values[-1]:
                self._coords[axis] = replace(coord, values=coord.values[::-1])
                self._pixels = np.flip(self._pixels, axis)
        y, x = self._coords
        if _is_latitude(y):
            shrink = max(0.2, math.cos(math.radians(y.values.mean())))
            self._aspect = np.ptp(y.values) / (np.ptp(x.values) * shrink)


def _middle(size: int, length: int) -> np.ndarray:
    """Up to MAX_SIDE evenly spaced indices from the middle `length` of an axis."""
    return (size - length) // 2 + np.arange(0, length, math.ceil(length / MAX_SIDE))


def _monotonic_coord(layout: Layout, dim: str, indices: np.ndarray) -> Coordinate | None:
    """A dimension's coordinate at the indices, if it is numeric and runs one way."""
    coord = layout.coords.get(dim)
    if coord is None or coord.values.dtype.kind not in "iuf" or coord.values.ndim != 1:
        return None
    values = coord.values[indices].astype(float)
    steps = np.diff(values)
    ordered = len(steps) and ((steps > 0).all() or (steps < 0).all())
    return replace(coord, values=values) if ordered else None


def _is_latitude(coord: Coordinate) -> bool:
    return coord.dims[0].lower() in ("lat", "latitude") or "north" in str(coord.attrs.get("units"))


def _edges(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2
