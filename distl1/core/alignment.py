"""Arrays in C order, which is how compiled code and files take them."""

import numpy as np

_TILE_ENTRIES = 2**16  # of a tile that stays in the CPU's cache
_LEAST_TILE_WIDTH = 64


def contiguous(array: np.ndarray, *, writeable: bool = True) -> np.ndarray:
    """`array` in C order, aligned and as a rule writeable, copied only if it is not so already.

    Numba would compile a kernel again for any other kind, and NumPy's last bits depend on it.
    """
    flags = array.flags
    if flags.c_contiguous and flags.aligned and (flags.writeable or not writeable):
        return array
    if array.ndim != 2 or not array.size:
        return array.copy()
    copy = np.empty(array.shape, array.dtype)
    copy_into(copy, array)
    return copy


def copy_into(target: np.ndarray, source: np.ndarray) -> None:
    """`target[:] = source`, for matrices, in tiles where that is a transposition."""
    lines, length = source.shape
    if abs(source.strides[1]) <= abs(source.strides[0]):
        target[:] = source
        return
    width = min(length, max(_LEAST_TILE_WIDTH, _TILE_ENTRIES // lines))
    height = _TILE_ENTRIES // width
    for top in range(0, lines, height):
        for left in range(0, length, width):
            tile = slice(top, top + height), slice(left, left + width)
            target[tile] = source[tile]
