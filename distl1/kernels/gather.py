"""Helpers of the sparse kernels, which gather a line's part of the fixed factor into a buffer.

With that buffer as its factor, a sparse line can be treated as a dense line without gaps.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from distl1.core.sparse_lines import SparseLines
from distl1.kernels.jit import frozen, inner
from distl1.kernels.residual import (
    ENOUGH_EVIDENCE,
    FEWEST_PROBES,
    PROBES,
    evidence_of,
    probed_segment,
    scale_of,
    scramble,
)

# A panel's starts, places, values and weights. Empty weights stand for ones.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# The fixed factor: its numbers line after line, the distance between two lines, and their count.
Table = tuple[np.ndarray, int, int]


def entries_of(values: SparseLines, weights: SparseLines | None) -> Entries:
    given = values.data[:0] if weights is None else weights.data.astype(values.dtype, copy=False)
    places = frozen(values.places).view(np.uint32)  # Numba checks a signed index for its sign.
    return frozen(values.starts), places, frozen(values.data), frozen(given)


def table_of(fixed: np.ndarray) -> Table:
    """No copy is made of a factor in Fortran order, or of some of its components."""
    (k, lines), (step, pitch), item = fixed.shape, fixed.strides, fixed.itemsize
    if not (k and step == item and pitch >= k * item and pitch % item == 0):
        return frozen(fixed.T.ravel()), k, lines
    size = (lines - 1) * (pitch // item) + k
    return frozen(as_strided(fixed, (size,), (item,))), pitch // item, lines


@inner
def gather(gathered: np.ndarray, table: Table, places: np.ndarray) -> None:
    """gathered[:, :len(places)] = fixed[:, places]"""
    numbers, pitch, _ = table
    k = len(gathered)
    for j in range(0, k - 3, 4):
        a, b, c, d = gathered[j], gathered[j + 1], gathered[j + 2], gathered[j + 3]
        for i in range(len(places)):
            four = numbers[np.uint64(places[i] * pitch + j) :]
            a[i], b[i], c[i], d[i] = four[0], four[1], four[2], four[3]
    for j in range(k - k % 4, k):
        for i in range(len(places)):
            gathered[j, i] = numbers[np.uint64(places[i] * pitch + j)]


@inner
def take_sample(
    sample: np.ndarray,
    count: int,
    residual: np.ndarray,
    x: np.ndarray,
    places: np.ndarray,
    line: int,
    stride: int,
) -> int:
    """`residual.take_sample` for a sparse line: the same entries."""
    shift = sample_shift(line, stride)
    for i in range(len(x)):
        if is_multiple(places[i] + shift, stride) and x[i] != 0:
            sample[count] = abs(residual[i])
            count += 1
    return count


@inner
def sample_shift(line: int, stride: int) -> int:
    """The offset that makes a line's sampled indices multiples of the stride."""
    return stride - scramble(line) % stride


@inner
def is_multiple(number: int, stride: int) -> bool:
    """number % stride == 0, below 2^32, without a division in the loop (Lemire et al., 2019)."""
    below = np.uint64(2**64 - 1) // np.uint64(stride)
    return np.uint64(number) * (below + np.uint64(1)) <= below  # type: ignore[return-value]


@inner
def line_scale(
    x: np.ndarray,
    places: np.ndarray,
    coefficients: np.ndarray,
    table: Table,
    rescale_above: float,
    probes: np.ndarray,
) -> float:
    """`residual.line_scale` for a sparse line: the same probes."""
    numbers, pitch, length = table
    if len(x) < FEWEST_PROBES or rescale_above == np.inf:
        return 1.0
    taken = evidence = end = 0
    for segment in range(places[0] * PROBES // length, PROBES):
        if end == len(x) or taken + len(x) - end < FEWEST_PROBES:
            break
        _, first, high = probed_segment(segment, length)
        i = begin = end
        while end < len(x) and places[end] < high:
            i += places[end] < first
            end += 1
        if begin == end:
            continue
        i = i if i < end else begin
        r = np.float64(x[i])
        for j in range(len(coefficients)):
            r -= coefficients[j] * numbers[places[i] * pitch + j]
        probes[taken] = abs(r)
        taken += 1
        evidence += evidence_of(r, rescale_above)
        if evidence >= ENOUGH_EVIDENCE:
            return 1.0
    return scale_of(probes[:taken], rescale_above)
