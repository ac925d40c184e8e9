"""A few order statistics of a sample of sizes, which every round needs."""

import numpy as np

_SORTED_UP_TO = 2**12
_DROPPED_BITS = 48  # The exponent and four more bits are left, and they rise with a size.


def ranked(sizes: np.ndarray, ranks: list[int]) -> list[float]:
    """np.sort(sizes)[ranks], for float64 that are not negative. Only each one's bin is sorted."""
    if len(sizes) <= _SORTED_UP_TO:
        return np.sort(sizes)[ranks].tolist()
    bins = sizes.view(np.int64) >> _DROPPED_BITS
    bins -= bins.min()
    ends = np.bincount(bins).cumsum()
    return [
        float(np.sort(sizes[bins == found])[rank - ends[found]])
        for rank, found in zip(ranks, ends.searchsorted(ranks, side="right"), strict=True)
    ]
