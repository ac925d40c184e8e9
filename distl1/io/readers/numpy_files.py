"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import math
import struct
import weakref
import zipfile
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np

from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers import sparse
from distl1.io.readers.catalog import Catalog, Entry
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.lazy_arrays import Box, RawArray, Stateful, transposed


def open_npy(file: InputFile) -> StoredArray:
    file.format = "npy"
    with file.open() as stream:
        shape, fortran, dtype = _header(stream)
        start = stream.tell()
        if not dtype.hasobject and stream.seek(0, 2) < start + math.prod(shape) * dtype.itemsize:
            raise EOFError("the file is cut short")
    stored = file.stored_array(RawArray(file.open, start, shape[::-1] if fortran else shape, dtype))
    return transposed(stored) if fortran else stored


def open_npz(file: InputFile) -> StoredArray | Catalog:
    catalog, file.format = {}, "npz"
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as content:
                    shape, _, dtype = header = _header(content)
                    opener = partial(_member, file, member, content.tell(), *header)
                catalog[member.filename.removesuffix(".npy")] = Entry(
                    shape=shape, dtype=dtype, open=opener
                )
    if {"format", "shape", "data"} <= catalog.keys():  # what scipy.sparse.save_npz writes
        return sparse.open_npz(file)
    return catalog


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def _member(
    file: InputFile,
    member: zipfile.ZipInfo,
    start: int,
    shape: tuple[int, ...],
    fortran: bool,
    dtype: np.dtype,
) -> StoredArray:
    shape = shape[::-1] if fortran else shape
    if member.compress_type == zipfile.ZIP_STORED:
        with file.open() as stream:
            stream.seek(member.header_offset + 26)  # the lengths of the name and the extra field
            start += member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))
        stored = file.stored_array(RawArray(file.open, start, shape, dtype))
    else:
        array = _Deflated(partial(_open_member, file, member.filename), start, shape, dtype)
        stored = replace(file.stored_array(array), access="driver")
    return transposed(stored) if fortran else stored


def _open_member(file: InputFile, name: str) -> IO[bytes]:
    stream = file.open()
    member = zipfile.ZipFile(stream).open(name)  # noqa: SIM115 (the caller keeps it)
    weakref.finalize(member, stream.close)
    return member


class _Deflated(RawArray, Stateful):
    """The stream stays open, as a seek back means inflating it again from its start."""

    def __init__(self, *arguments: Any) -> None:
        RawArray.__init__(self, *arguments)
        Stateful.__init__(self)

    def __getitem__(self, box: Box) -> np.ndarray:
        with self.lock:
            self.decoder = self.decoder or self.opener()
            return self._read(self.decoder, box)
