"""The axes that ImageJ and OME give to the pages of a TIFF."""

import math
import re
from dataclasses import dataclass, replace
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.layout import Metadata
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers.image_decoding import Header, open_tiff
from distl1.io.readers.lazy_arrays import Unflattened

_DIMS = {"T": "time", "Z": "z", "C": "channel"}
_IMAGEJ_CALIBRATION = ("unit", "spacing", "finterval", "fps", "tunit")
_OME_CALIBRATION = re.compile(r"(PhysicalSize[XYZ]|TimeIncrement)(Unit)?")
_OME_FILE = re.compile(r"<(?:\w+:)?UUID\b[^>]*?(?:/>|>([^<]*)</(?:\w+:)?UUID\s*>)")


@dataclass(frozen=True, kw_only=True)
class Hyperstack:
    sizes: dict[str, int]  # of the axes before Y, by their letters
    pages: tuple[int, ...]  # in C order along those; empty if that is the file's own order
    calibration: dict[str, Any]  # as tifffile takes it for writing


def inspect(stream: IO[bytes], header: Header) -> Hyperstack | None:
    """None unless the file holds one image, all of it, along known axes."""
    with open_tiff(stream) as tiff:
        xml = tiff.pages[0].description if tiff.pages[0].is_ome else None
    if xml and len(set(_OME_FILE.findall(xml))) > 1:  # Its planes are spread over several files.
        return None
    # Without the names of files, every plane is looked for in this one.
    with open_tiff(stream, xml and _OME_FILE.sub("", xml)) as tiff:
        series, *others = tiff.series
        sizes = dict(zip(series.axes.partition("Y")[0].rstrip("S"), series.shape, strict=False))
        if others or not sizes.keys() <= _DIMS.keys() or math.prod(sizes.values()) != header.frames:
            return None
        if series.kind == "ome" and None in list(series.pages):
            return None
        pages = [page.index for page in series.pages] if series.kind == "ome" else []
        return Hyperstack(
            sizes=sizes,
            pages=() if pages == list(range(len(pages))) else tuple(pages),
            calibration=_calibration(tiff, series.kind, xml),
        )


def _calibration(tiff: Any, kind: str, xml: str | None) -> dict[str, Any]:
    if kind == "imagej":
        found = tiff.imagej_metadata
        metadata = {key: found[key] for key in _IMAGEJ_CALIBRATION if key in found}
        return {"imagej": True, "metadata": metadata, "resolution": list(tiff.pages[0].resolution)}
    if kind != "ome" or not xml:
        return {}
    pixels = next(e for e in ElementTree.fromstring(xml).iter() if e.tag.endswith("Pixels"))
    metadata = {key: value for key, value in pixels.items() if _OME_CALIBRATION.fullmatch(key)}
    names = [element.get("Name") for element in pixels if element.tag.endswith("Channel")]
    return {
        "ome": True,
        "metadata": metadata | ({"Channel": {"Name": names}} if all(names) else {}),
    }


def arranged(frames: StoredArray, stack: Hyperstack) -> StoredArray:
    """A stack with one such axis keeps its dimension `frame`."""
    layout, letters = frames.layout, "".join(stack.sizes)
    colour = layout.dims[3:]
    axes = letters + "YX" + "S" * len(colour)
    layout = replace(layout, metadata=Metadata(attrs={"tiff": stack.calibration | {"axes": axes}}))
    if len(letters) == 1:
        steps = Coordinate(dims=("frame",), values=np.arange(layout.shape[0]), attrs={"axis": "T"})
        coords = {"frame": steps} if letters == "T" else {}
        return replace(frames, layout=replace(layout, coords=coords))
    array = Unflattened(frames.array, tuple(stack.sizes.values()))
    dims = (*(_DIMS[letter] for letter in letters), "y", "x", *["sample"] * len(colour))
    unit = (1,) * len(letters) + layout.shape[1:]
    return replace(
        frames, array=array, layout=replace(layout, shape=array.shape, dims=dims), unit=unit
    )
