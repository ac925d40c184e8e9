"""From the numbers in a file to the values that they stand for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from distl1.core.alignment import contiguous

# The attributes that an encoding is made of.
PACKING_KEYS = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
RANGE_KEYS = ("valid_range", "valid_min", "valid_max")

_UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True, kw_only=True)
class Encoding:
    """How stored numbers stand for values, as in the CF conventions."""

    missing: tuple[float, ...] = ()  # compared with the stored numbers
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False  # NetCDF 3 keeps unsigned integers in signed types
    valid: tuple[float, float] = _UNBOUNDED  # stored numbers outside it are missing

    @property
    def packed(self) -> bool:
        return self.scale != 1 or self.offset != 0

    @property
    def valid_values(self) -> tuple[float | None, float | None] | None:
        """The valid range in the units of the values."""
        if self.valid == _UNBOUNDED:
            return None
        ends = sorted(end * self.scale + self.offset for end in self.valid)
        low, high = (float(end) if math.isfinite(end) else None for end in ends)
        return low, high

    def dtype(self, stored: np.dtype) -> np.dtype:
        """The smaller of float32 and float64 that holds the values."""
        small = stored.itemsize <= (4 if stored.kind == "f" else 2)
        return np.dtype(np.float32 if small and not self.packed else np.float64)

    def gaps(self, stored: np.ndarray) -> np.ndarray | None:
        """Where a block is masked, out of range or holds a sentinel. None if it cannot."""
        gaps = np.ma.getmaskarray(stored) if np.ma.is_masked(stored) else None
        for hits in self._flags(np.ma.getdata(stored)):
            gaps = hits if gaps is None else gaps | hits
        return gaps

    def _flags(self, stored: np.ndarray) -> Iterator[np.ndarray]:
        meant = self._as_meant(stored)
        # A Python float is rounded to the block's precision, as it was when it was stored.
        with np.errstate(over="ignore"):
            for sentinel in self.missing:
                yield (stored if sentinel < 0 else meant) == sentinel
            if self.valid != _UNBOUNDED:
                yield (meant < self.valid[0]) | (meant > self.valid[1])

    def _as_meant(self, stored: np.ndarray) -> np.ndarray:
        """Bytes are also unsigned if their valid range says so."""
        by_range = stored.dtype == np.int8 and self.valid[0] >= 0 and 127 < self.valid[1] <= 255
        unsigned = self.unsigned or by_range
        return stored.view(stored.dtype.str.replace("i", "u")) if unsigned else stored

    def values(self, stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return self.decode(stored, dtype, self.gaps(stored))

    def decode(self, stored: np.ndarray, dtype: np.dtype, gaps: np.ndarray | None) -> np.ndarray:
        """Values in C order, with NaN in the gaps. A clean block is not copied."""
        stored = self._as_meant(np.asarray(np.ma.getdata(stored)))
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

    def encode(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """For finite values, the nearest stored numbers that are valid and no sentinels."""
        numbers, meant = (
            (values - self.offset) / self.scale,
            self._as_meant(np.empty(0, dtype)).dtype,
        )
        low, high = _limits(meant)
        low, high = max(low, self.valid[0]), min(high, self.valid[1])
        if meant.kind != "f":
            low, high = math.ceil(low), math.floor(high)
        nearest = np.clip(numbers if meant.kind == "f" else np.rint(numbers), low, high)
        stored = nearest.astype(meant)
        # Off a sentinel the way leads inward at the ends of the range, and else toward the value.
        reach = len(self.missing) * (meant.kind != "f")
        up = (nearest <= low + reach) | ((numbers > nearest) & (nearest < high - reach))
        for _ in self.missing:
            if (hits := self.gaps(stored.view(dtype))) is None or not hits.any():
                break
            if meant.kind == "f":
                stored[hits] = np.nextafter(stored, np.where(up, np.inf, -np.inf).astype(meant))[
                    hits
                ]
            else:
                stored[hits] = np.where(up, stored + 1, stored - 1)[hits]
        return stored.view(dtype)

    def overflows(self, values: np.ndarray, dtype: np.dtype) -> bool:
        """Whether packing has no room for a value that its valid range does not rule out.

        Plain whole numbers saturate, as pixels do, and so does an unsigned quantity at zero.
        """
        if not self.packed or dtype.kind == "f":
            return False
        low, high = _limits(self._as_meant(np.empty(0, dtype)).dtype)
        numbers, slack = (values - self.offset) / self.scale, len(self.missing) + 1
        below = self.valid[0] <= low + slack and bool(low or self.offset)
        above = self.valid[1] >= high - slack
        return bool((below & (numbers < low - 0.5)).any() or (above & (numbers > high + 0.5)).any())


def _limits(dtype: np.dtype) -> tuple[float, float]:
    """The least and the greatest float that a type holds."""
    if dtype.kind == "b":
        return 0, 1
    info: Any = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    high = float(info.max)
    return float(info.min), high if high <= info.max else math.nextafter(high, 0)


PLAIN = Encoding()  # Each number stands for itself.
