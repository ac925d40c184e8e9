"""An output in the input's own format: a copy of it, in which only the filled cells change."""

from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path

from distl1.io.inputs.stored_array import SourceFile
from distl1.io.writers import flat_files, geotiff, hdf5, images, netcdf, tiff, zarr_stores
from distl1.io.writers.patches import Patch
from distl1.storage import locations

# For each `SourceFile.format`, what puts patches into a copy and leaves some variables out of it.
_EDITORS: dict[str | None, Callable[[str, Sequence[Patch], Collection[str]], None]] = {
    "netcdf": netcdf.edit,
    "hdf5": hdf5.edit,
    "matlab 7.3": hdf5.edit,
    "matlab": flat_files.edit_matlab,
    "zarr": zarr_stores.edit,
    "npz": flat_files.edit_npz,
    "npy": lambda path, patches, _: flat_files.edit_npy(path, *patches),
    "geotiff": lambda path, patches, _: geotiff.edit(path, *patches),
    "tiff": lambda path, patches, _: tiff.edit(path, *patches),
    "png": lambda path, patches, _: images.edit_png(path, *patches),
}


def write(path: str, patches: Sequence[Patch], without: Collection[str]) -> None:
    file = patches[0].file
    if file.format == "zarr":
        zarr_stores.copy(file.location, path)
    else:
        locations.download(file.location, Path(path))
    _EDITORS[file.format](path, patches, without)


def losses(file: SourceFile) -> Iterator[str]:
    """What a copy of the file does not keep, or keeps although it no longer holds."""
    details = file.details or {}
    if lossy := details.get("lossy"):
        yield f"{lossy} compression would change observed pixels, so the output has DEFLATE"
    if sidecars := details.get("sidecars"):
        yield (
            f"the output has no {' or '.join(sidecars)} file: their projection, nodata, scales, "
            "tags and mask go into the GeoTIFF itself, and anything else in them is not kept"
        )
    if details.get("statistics"):
        yield "the GeoTIFF's STATISTICS tags are kept as they were before the fill"
    if details.get("previews"):
        yield "the TIFF's previews are kept as they are, with their gaps"
