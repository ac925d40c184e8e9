"""What a user should be warned of before trusting the fills."""

from collections.abc import Iterator

import numpy as np

from distl1.impute.model.model import Estimate, GapModel

_MOST_DOUBTS = 3  # of one kind


def doubts_of(
    model: GapModel, values: np.ndarray, found: Estimate, is_table: bool
) -> Iterator[tuple[int | None, str]]:
    """Each with its column, if it has one. `found` is the estimate of the sample `values`."""
    sentinels = np.empty(0) if model.sentinels is None else model.sentinels
    for code in np.unique(sentinels[~np.isnan(sentinels)]):
        yield (
            None,
            (
                f"{code:.10g} looks like a code for a missing value, so the model ignores it. "
                f"To fill those cells too, give --missing {code:.10g}"
            ),
        )
    columns = np.flatnonzero(model.known)[model.encoding.plain]
    inliers = np.where(found.scores > 1, np.nan, values)[:, columns]
    fills = np.where(np.isnan(values), found.values, np.nan)[:, columns]
    if not is_table:  # One corner of a picture says little of its range.
        inliers, fills = inliers.reshape(-1, 1), fills.reshape(-1, 1)
    low, high = np.fmin.reduce(inliers), np.fmax.reduce(inliers)
    count = (~np.isnan(inliers)).sum(axis=0)
    beyond = np.fmax(low - np.fmin.reduce(fills), np.fmax.reduce(fills) - high)
    for at in np.flatnonzero((beyond > high - low) & (high > low) & (count >= 20))[:_MOST_DOUBTS]:
        yield (
            int(columns[at]) if is_table else None,
            (
                f"some fills lie far outside the observed range, {low[at]:.4g} to {high[at]:.4g}: "
                "check them, or give --bounds"
            ),
        )
    near_north = np.minimum((inliers <= 10).sum(axis=0), (inliers >= 350).sum(axis=0))
    is_angle = is_table & (low >= 0) & (high <= 360) & (near_north > np.maximum(count / 200, 2))
    for at in np.flatnonzero(is_angle & np.isfinite(beyond))[:_MOST_DOUBTS]:
        yield (
            int(columns[at]),
            (
                "the values look like directions, and a fill between 350 and 10 degrees would go "
                "through 180: if they are, give --circular with a turn of 360"
            ),
        )
