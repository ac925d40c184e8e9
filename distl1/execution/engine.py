"""What the threads engine and the cluster engine have in common."""

import threading
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest, xxh3_128

from distl1.errors import Cancelled
from distl1.panels import Kernel, Outputs, Panel, Side

POLL_SECONDS = 0.05


class PanelEngine(ABC):
    """A `panels.Engine` that can also tell one matrix from another."""

    shape: tuple[int, int]

    @abstractmethod
    def map(
        self,
        side: Side,
        kernel: Kernel,
        own: np.ndarray | None,
        fixed: np.ndarray | None,
        *options: Any,
    ) -> Outputs: ...

    def fingerprint(self) -> str:
        """A hash of the values and weights that depends on neither the chunks nor the plan."""
        side: Side = "rows" if self.shape[0] <= self.shape[1] else "columns"
        (digests,) = self.map(side, _digest_lines, None, None)
        return xxh3_128(repr(self.shape).encode() + digests.tobytes()).hexdigest()


def _digest_lines(panel: Panel, own: None, fixed: None) -> Outputs:
    digests = np.empty(len(panel.values), "<u8")
    for index, line in enumerate(panel.values):
        missing = np.isnan(line)
        digest = xxh3_64_intdigest(np.where(missing, np.nan, line).data)  # NaNs differ in bits.
        if panel.weights is not None:
            weights = np.where(missing, 1, panel.weights[index])
            if (weights != 1).any():
                digest = xxh3_64_intdigest(weights.data, digest)
        digests[index] = digest
    return (digests,)


def lines_of(own: np.ndarray | None, start: int, stop: int) -> np.ndarray | None:
    return None if own is None else for_kernel(own[..., start:stop])


def for_kernel(array: np.ndarray | None) -> np.ndarray | None:
    """In C order and writeable: Numba would compile the kernel again for any other kind."""
    return array if array is None or array.flags.carray else array.copy()


def check_cancel(cancel: threading.Event | None) -> None:
    if cancel is not None and cancel.is_set():
        raise Cancelled("the job was cancelled")
