"""From the numbers in a file to the values that they stand for."""

from dataclasses import dataclass

import numpy as np

from distl1.contiguity import contiguous


@dataclass(frozen=True)
class Encoding:
    """How stored numbers stand for values, as in the CF conventions."""

    missing: tuple[float, ...] = ()  # compared with the stored numbers
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False  # NetCDF 3 keeps unsigned integers in signed types

    @property
    def packed(self) -> bool:
        return self.scale != 1 or self.offset != 0

    def dtype(self, stored: np.dtype) -> np.dtype:
        """The smaller of float32 and float64 that holds the values."""
        small = stored.itemsize <= (4 if stored.kind == "f" else 2)
        return np.dtype(np.float32 if small and not self.packed else np.float64)

    def gaps(self, stored: np.ndarray) -> np.ndarray | None:
        """Where a block is masked or holds a sentinel. None if it cannot."""
        gaps = np.ma.getmaskarray(stored) if np.ma.is_masked(stored) else None
        for sentinel in self.missing:
            # A Python float is rounded to the block's precision, as it was when it was stored.
            with np.errstate(over="ignore"):
                hits = np.ma.getdata(stored) == sentinel
            gaps = hits if gaps is None else gaps | hits
        return gaps

    def decode(self, stored: np.ndarray, dtype: np.dtype, gaps: np.ndarray | None) -> np.ndarray:
        """Values in C order, with NaN in the gaps. A clean block is not copied."""
        stored = np.asarray(np.ma.getdata(stored))
        if self.unsigned:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        if gaps is None and not self.packed and stored.dtype == dtype:
            return contiguous(stored)
        with np.errstate(over="ignore", invalid="ignore"):  # Gaps may hold anything.
            values = stored.astype(dtype, order="C")
            if self.packed:
                values *= self.scale
                values += self.offset
        if gaps is not None:
            np.putmask(values, gaps, np.nan)
        return values


PLAIN = Encoding()  # Each number stands for itself.
