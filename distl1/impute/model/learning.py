"""Learn the model on a sample. Each of its choices is made on entries hidden like the real gaps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distl1.core.bounds import outside
from distl1.core.errors import InputError
from distl1.impute.model import outliers, random_field
from distl1.impute.model.check import Check
from distl1.impute.model.gaussian import Gaussian
from distl1.impute.model.low_rank import LowRank, local_means, references_of
from distl1.impute.model.marginals import Marginals, limits_of
from distl1.impute.model.model import GapModel, through
from distl1.impute.model.options import ModelOptions
from distl1.impute.model.outliers import Screen
from distl1.impute.model.random_field import RandomField, ResidualsInTime
from distl1.impute.model.stage import Block, Places, Stage
from distl1.impute.model.variational import learn_gaussian

Tick = Callable[[], None]

_LOCALITIES = (1.0, 0.5, 0.0)
_REDUNDANT = 3.0  # below this, lines count as independent
_BATCHES = 32  # few, so that each spans several rows of a picture
# Of the error: what the bolder model must gain, as it extrapolates worse than the check can see.
_UNSKEWING_MARGIN, _REDUNDANCY_MARGIN = 0.03, 0.1
_REVERSIONS = (1.0, 0.1, 0.01, 0.001)
_SNAP_WIDTHS = (0.25, 0.75)  # of the spread of a feature's other values


class Learned(NamedTuple):
    model: GapModel
    held_out: dict[str, float]  # the mean absolute error of the model and of one-line alternatives
    hidden: int  # the entries that this was measured on


def learn(
    values: np.ndarray,
    weights: np.ndarray | None,
    places: Places,
    options: ModelOptions,
    *,
    in_own_units: bool,
    report: Callable[[str], None],
) -> Learned:
    """With `in_own_units`, errors count in each feature's MAD. `report` hears of every round."""
    values = np.where(outside(values, options.bounds), np.nan, values)
    known = ~np.isnan(values).all(axis=0)
    if not known.any():
        raise InputError("no observed value lies within the bounds")
    values, places = values[:, known], places.of_features(known)
    given = np.where(np.isnan(values), 0.0, 1.0 if weights is None else weights[:, known])
    check = Check(values, places, in_own_units, options.seed)
    shown = ~np.isnan(check.held.training)

    # 1. Find the outliers under heavy-tailed noise, with and without evening out skewed features.
    screened = []
    for marginals in (Marginals.linear(values), Marginals.unskewing(values)):
        block = Block.of(marginals.forward(values), given, places)
        screen = _learn_screen(block, shown, partial(report, "finding outliers"))
        model = GapModel(known=known, marginals=marginals, screen=screen, bounds=options.bounds)
        inliers = np.where(screen.scores(block) > 1, 0.0, given)
        screened.append((model, Block.of(block.values, inliers, places)))
    check.count_only(screened[0][1].seen | screened[1][1].seen)

    # 2. Learn the stages of each from the entries that are shown, and keep the better.
    choosing = partial(report, "choosing the model")
    tuned = [_tuned(model, block, values, shown, check, choosing) for model, block in screened]
    best = check.best(tuned, lambda it: it.predicted, _UNSKEWING_MARGIN)
    held_out = check.comparison(best.predicted, np.where(best.block.seen & shown, values, np.nan))

    # 3. Learn those stages again from all entries.
    stages = _refitted(best, partial(report, "learning"))
    return Learned(replace(best.model, stages=stages), held_out, int(check.counted.sum()))


class _Tuned(NamedTuple):
    model: GapModel
    block: Block  # all the sample's inliers
    redundancy: float  # so many neighbouring lines count as one in learning the levels
    predicted: np.ndarray  # without the hidden entries


def _learn_screen(block: Block, shown: np.ndarray, tick: Tick) -> Screen:
    found = learn_gaussian(block.values, block.weights * shown, tick, robust=True)
    noise = np.maximum(found.noise, outliers.least_noise(block.values))
    return Screen(gaussian=replace(found, noise=noise))


def _tuned(
    model: GapModel, whole: Block, values: np.ndarray, shown: np.ndarray, check: Check, tick: Tick
) -> _Tuned:
    block = Block.of(whole.values, whole.weights * shown, whole.places)
    axis = block.places.time_axis

    def predict(done: Block, *stages: Stage) -> np.ndarray:
        tick()
        return model.in_units(through(stages, done))

    # Neighbouring pixels err together, so a day that shows one corner says little of the rest.
    levels = learn_gaussian(block.values, block.weights, tick, robust=False)
    redundancy, measured = 1.0, _redundancy(levels, block)
    if measured > _REDUNDANT and not (check.in_own_units or axis == 0):
        prudent = learn_gaussian(
            block.values, block.weights, tick, robust=False, redundancy=measured, start=levels
        )
        levels, redundancy = check.best(
            [(prudent, measured), (levels, 1.0)],
            lambda it: predict(block, LowRank(levels=it[0])),
            _REDUNDANCY_MARGIN,
        )

    low_rank, near = LowRank(levels=levels, references=references_of(levels, block)), None
    if low_rank.references is not None:
        near = local_means(low_rank.references, block.values, block.seen)
        choices = [replace(low_rank, locality=locality) for locality in _LOCALITIES]
        low_rank = check.best(choices, lambda it: predict(it.apply(block, near)))
    done = low_rank.apply(block, near)

    in_time = [(stage,) for stage in _in_time(levels, block, _REVERSIONS, tick)]
    last = check.best([(), *in_time], lambda it: predict(done, *it))
    model, done = replace(model, stages=(low_rank, *last)), through(last, done)

    # The commonest value of counts and flags, and each feature's floor and ceiling.
    sticky = np.sqrt(outliers.least_noise(block.values))
    snaps = [None, *(width * sticky for width in _SNAP_WIDTHS if sticky.any())]
    limits = [limits_of(np.where(whole.seen, values, np.nan)), None]
    settings: dict[str, list[Any]] = {"snap": snaps, "limits": limits}
    for name, options in settings.items():
        marginals = [replace(model.marginals, **{name: option}) for option in options]
        model = check.best(
            [replace(model, marginals=it) for it in marginals], lambda it: it.in_units(done)
        )
    return _Tuned(model, whole, redundancy, model.in_units(done))


def _in_time(
    levels: Gaussian, block: Block, reversions: tuple[float, ...], tick: Tick
) -> list[Stage]:
    if block.places.time_axis == 1:
        return [ResidualsInTime(levels=levels, reversion=each) for each in reversions]
    if block.places.time_axis == 0:
        series = np.where(block.seen, block.values, np.nan)
        changes = random_field.changes_in_time(series, block.places.times)
        if found := random_field.learn_changes(changes, tick):
            return [RandomField(changes=found, levels=levels, reversion=it) for it in reversions]
    return []


def _refitted(tuned: _Tuned, tick: Tick) -> tuple[Stage, ...]:
    block, (low_rank, *last) = tuned.block, tuned.model.stages
    assert isinstance(low_rank, LowRank)
    levels = learn_gaussian(
        block.values,
        block.weights,
        tick,
        robust=False,
        redundancy=tuned.redundancy,
        start=low_rank.levels,
    )
    references = references_of(levels, block) if low_rank.locality else None
    reversions = tuple(it.reversion for it in last if isinstance(it, RandomField | ResidualsInTime))
    in_time = _in_time(levels, block, reversions, tick) if reversions else []
    return replace(low_rank, levels=levels, references=references), *in_time


def _redundancy(levels: Gaussian, block: Block) -> float:
    """The integrated autocorrelation of the residuals from line to line, by batch means."""
    fitted = levels.complete(block.values, block.weights, levels.mean)
    residuals = np.where(block.seen, block.values - fitted, 0.0)
    sums = np.add.reduceat(residuals, np.arange(0, len(residuals), -(-len(residuals) // _BATCHES)))
    return float((sums**2).sum() / ((residuals**2).sum() or 1.0))
