"""Replacing numbers in a copy of an HDF5 file, so also of AnnData and of MATLAB's version 7.3."""

from collections.abc import Collection, Sequence
from typing import Any

from distl1.core.errors import require
from distl1.io.writers.patches import Patch, unpacked_attrs


def edit(path: str, patches: Sequence[Patch], without: Collection[str]) -> None:
    with require("h5py", "hdf5").File(path, "r+") as root:
        for patch in patches:
            if patch.file.format == "matlab 7.3":  # It stores arrays in Fortran order.
                patch = patch.of(patch.layout.fold(patch.matrix).T)
            node = root[patch.variable]
            # Writing to a virtual or external dataset would change the files that it refers to.
            own = hasattr(node, "shape") and not (node.is_virtual or node.external)
            if own and not patch.outgrows(node.dtype):
                patch.apply(node, node.chunks)
            else:
                patch.write_unpacked(_replaced(root, patch))
        for name in without:
            del root[name]


def _replaced(root: Any, patch: Patch) -> Any:
    """A dataset of floats in the place of a packed, virtual or sparse one."""
    old = root[patch.variable]
    attrs = unpacked_attrs({key: old.attrs[key] for key in old.attrs if key != "DIMENSION_LIST"})
    axes = getattr(old, "dims", ())
    scales = [(number, scale) for number, axis in enumerate(axes) for scale in axis.values()]
    for number, scale in scales:
        old.dims[number].detach_scale(scale)
    chunks = getattr(old, "chunks", None)
    packing = "gzip" if getattr(old, "compression", None) else None
    del root[patch.variable]
    new = root.create_dataset(
        patch.variable, patch.layout.shape, patch.matrix.dtype, chunks=chunks, compression=packing
    )
    new.attrs.update(attrs)
    for number, scale in scales:
        new.dims[number].attach_scale(scale)
    return new
