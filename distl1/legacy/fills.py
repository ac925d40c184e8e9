"""Release 0.2's model of a fill, in a pickled `L1Imputer` or a checkpoint, as today's stages.

The classes have the names that its pickles ask for.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distl1.core.records import Snapshot
from distl1.impute.model import blocks, gaussian, model
from distl1.impute.model.encoding import Encoding
from distl1.impute.model.low_rank import LowRank
from distl1.impute.model.marginals import Marginals
from distl1.impute.model.outliers import FAR_OUT, Screen, alike, neighbours_of
from distl1.impute.model.random_field import RandomField, ResidualsInTime
from distl1.impute.model.stage import Stage


class Gaussian(NamedTuple):
    mean: np.ndarray
    loadings: np.ndarray
    noise: np.ndarray


class Standardizer(NamedTuple):
    knots: np.ndarray
    scores: np.ndarray


class GapModel:
    """Holds the pickled fields until its `Filler` converts them."""


class Filler:
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(_filler(vars(state.pop("model")), state)))
        object.__setattr__(self, "__class__", blocks.Filler)


class _Screen(Screen, kind="screen of release 0.2"):
    def events(self, values: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Far out, only five steps in a row that move smoothly were an event."""
        near = neighbours_of(values)
        moving = alike(values, near(values), 1.5) & (values != near(values))
        in_a_run = moving.all(axis=0)
        in_a_run &= (near(1.0 * in_a_run) == 1).all(axis=0)
        for _ in range(2):
            in_a_run |= (moving & (near(1.0 * in_a_run) == 1)).any(axis=0)
        persists = alike(residuals, near(residuals), 3) & (in_a_run | (abs(near(values)) < FAR_OUT))
        return np.where(abs(values) >= FAR_OUT, in_a_run, persists.any(axis=0))


def upgraded_snapshot(snapshot: Snapshot) -> Snapshot:
    """A stopped fill in today's form. Release 0.2 stored one flat record for the whole model."""
    if "gap_model" not in snapshot.notes:
        return snapshot
    old, arrays = snapshot.notes["gap_model"] | snapshot.arrays, snapshot.arrays
    records = {"standardizer": Standardizer} | dict.fromkeys(
        ("screen", "levels", "steps"), Gaussian
    )
    for name, kind in records.items():
        if name not in old:
            old[name] = [arrays[f"{name}.{field}"] for field in kind._fields]
    notes, new = _filler(old, snapshot.notes["filler"]).stored()
    return replace(snapshot, arrays=arrays | new, notes=snapshot.notes | {"filler": notes})


def _filler(old: dict[str, Any], how: dict[str, Any]) -> blocks.Filler:
    levels, reversion = gaussian.Gaussian(*old["levels"]), old["reversion"]
    stages: list[Stage] = [
        LowRank(levels=levels, references=old["references"], locality=old["locality"])
    ]
    if reversion is not None and old["steps"] is not None:
        changes = gaussian.Gaussian(*old["steps"])
        stages.append(RandomField(changes=changes, levels=levels, reversion=reversion))
    elif reversion is not None:
        stages.append(ResidualsInTime(levels=levels, reversion=reversion))
    knots, scores = old["standardizer"]
    none = np.zeros(knots.shape[1])
    staged = model.GapModel(
        known=old["known"],
        encoding=Encoding(levels=none.astype(int), circles=none, starts=none, whole=none > 0),
        marginals=Marginals(knots=knots, scores=scores, snap=old["snap"], limits=old["limits"]),
        screen=_Screen(gaussian=gaussian.Gaussian(*old["screen"])),
        stages=tuple(stages),
        bounds=old["bounds"],
    )
    along = blocks.Tiling(how["block_lines"], context=256 * (how["time"] == how["side"]))
    return blocks.Filler(model=staged, along=along, **how)
