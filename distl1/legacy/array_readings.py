"""Opening the input of a fit by the rules of the release that made the fit.

Release 0.1 preferred a folder's images to its other files, and read them as bare pictures, without
what GDAL, ImageJ and OME say of a TIFF's pages. Of AnnData it saw only the plain arrays.
"""

from dataclasses import replace
from typing import Any

from distl1.core.options import ReadOptions
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers import anndata, is_named, open_item, open_with
from distl1.io.readers.catalog import Catalog
from distl1.io.readers.input_file import InputFile
from distl1.storage import locations


def open_as_fitted(fitted: Layout, X: Any, mask: Any = None, **options: Any) -> Source:
    """Open the input of a fit again, or new columns for it, in the way that it was read."""
    if unknown := options.keys() - ReadOptions.definitions().keys():
        raise TypeError(f"unexpected keyword argument {unknown.pop()!r}")
    checked = ReadOptions.checked(options)
    if fitted.version > 1 or isinstance(X, Source):
        return open_with(X, mask, checked, fitted)
    source = open_with(X, mask, checked, fitted, _open_plainly)
    # A fit that is made of it must find it in this form again.
    return replace(source, values=replace(source.values, layout=replace(source.layout, version=1)))


def _open_plainly(
    item: Any, options: ReadOptions, variables: tuple[str, ...]
) -> StoredArray | Catalog:
    found = (is_named(item) and _pictures(item)) or open_item(item, options, variables)
    return found.plain if isinstance(found, anndata.Annotated) and not options.absent else found


def _pictures(item: str | list[str]) -> StoredArray | Catalog | None:
    from distl1.io.readers import detection, images, listing

    folder = None
    if isinstance(item, list):
        files = item
    elif detection.is_zarr(item):
        return None
    elif locations.suffix(item) and locations.is_file(item):
        if locations.suffix(item) not in images.SUFFIXES:
            return None
        file, (header,) = InputFile(item).seekable(), images.headers_of([item])
        if header.frames > 1:
            return images.open_frames(file, header)
        return images.open_picture(file, header, "x")
    else:
        fs, path = locations.filesystem(item)
        folder = item if fs.isdir(path) else None
        files = listing.walk(item) if folder else listing.matches(item)
    if not (files := [file for file in files if locations.suffix(file) in images.SUFFIXES]):
        return None
    named = listing.by_name(files, folder)
    stored = images.open_pictures(named, images.headers_of(list(named.values())))
    return detection.in_folder(stored, folder) if folder else stored
