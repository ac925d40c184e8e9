"""Small frames of the kinds that `fill` has to recognise."""

import numpy as np
import pandas as pd

VALUES = ["a", "b", "c"]


def panel(sites=4, steps=60):
    """Sites one after another, each wandering about a level of its own."""
    rng = np.random.default_rng(0)
    walks = rng.normal(0, 0.3, (sites, steps, 3)).cumsum(axis=1) + rng.uniform(
        30, 90, (sites, 1, 3)
    )
    keys = {
        "site": np.repeat([f"s{site}" for site in range(sites)], steps),
        "date": np.tile(pd.date_range("2023", periods=steps), sites),
    }
    return pd.DataFrame(keys | dict(zip(VALUES, walks.reshape(-1, 3).T, strict=True)))


def animals(count=240):
    rng = np.random.default_rng(0)
    species = rng.integers(3, size=count)
    return pd.DataFrame(
        {
            "name": [f"animal {number}" for number in range(count)],
            "mass": np.array([10, 90, 50])[species] + rng.normal(0, 2, count),
            "species": np.array(["ant", "bear", "cat"])[species],
            "age": rng.uniform(1, 9, count),
        }
    )


def hidden(truth, columns=VALUES, share=0.15):
    """The frame with gaps in these columns, and where they are."""
    draws = np.random.default_rng(1).random(truth.shape)
    gaps = truth.notna() & (draws < share) & truth.columns.isin(columns)
    return truth.mask(gaps), gaps
