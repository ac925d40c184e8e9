"""Learn the model on a sample. Each of its choices is made on entries hidden like the real gaps."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distl1.core.bounds import Bounds, outside
from distl1.core.errors import InputError
from distl1.impute.model import screening, smoothing
from distl1.impute.model.check import Check
from distl1.impute.model.gaussian import Gaussian
from distl1.impute.model.model import GapModel, Times, time_order
from distl1.impute.model.neighbours import MOST_REFERENCES, local_means
from distl1.impute.model.standardizing import Standardizer
from distl1.impute.model.variational import learn_gaussian

_LOCALITIES = (1.0, 0.5, 0.0)
_REDUNDANT = 3.0  # below this, lines count as independent
_BATCHES = 32  # few, so that each spans several rows of a picture
# Of the error: what the bolder model must gain, as it extrapolates worse than the check can see.
_UNSKEWING_MARGIN, _REDUNDANCY_MARGIN = 0.03, 0.1
_REVERSIONS = (None, 1.0, 0.1, 0.01, 0.001)
_SNAP_WIDTHS = (0.25, 0.75)  # of the spread of a feature's other values
_FEWEST_REFERENCES = 8
_FEWEST_STEPS = 8  # observed changes of a feature, to learn their size from
_FEWEST_FOR_LIMITS = 20  # observations


class Learned(NamedTuple):
    model: GapModel
    held_out: dict[str, float]  # the mean absolute error of the model and of one-line alternatives
    hidden: int  # the entries that this was measured on


def learn(
    values: np.ndarray,
    weights: np.ndarray | None,
    times: Times | None,
    *,
    bounds: Bounds | None,
    in_own_units: bool,
    seed: int,
    report: Callable[[str], None],
) -> Learned:
    """With `in_own_units`, errors count in each feature's MAD. `report` hears of every round."""
    values = np.where(outside(values, bounds), np.nan, values)
    known = ~np.isnan(values).all(axis=0)
    if not known.any():
        raise InputError("no observed value lies within the bounds")
    values = values[:, known]
    given = np.where(np.isnan(values), 0.0, 1.0 if weights is None else weights[:, known])
    times = times and times.of_features(known)
    check = Check(values, times, in_own_units, seed)
    shown = ~np.isnan(check.held.training)

    # 1. Find the outliers under heavy-tailed noise, with and without evening out skewed features.
    finding = partial(report, "finding outliers")
    screened = [
        _screened(values, given, shown, known, make(values), times, finding)
        for make in (Standardizer.linear, Standardizer.unskewing)
    ]
    check.count_only((screened[0].given > 0) | (screened[1].given > 0))

    # 2. Learn each of the two from the other entries, and keep the better.
    choosing = partial(report, "choosing the model")
    tuned = [_tuned(it, shown, times, check, choosing) for it in screened]
    best = check.best(tuned, lambda it: it.predicted, _UNSKEWING_MARGIN)
    model, standard, given = best.model, best.candidate.standard, best.candidate.given
    held_out = check.comparison(best.predicted, np.where(given * shown > 0, values, np.nan))

    # 3. Learn that again from all entries.
    times = times if model.reversion else None
    model = _refitted(model, standard, given, times, partial(report, "learning"))
    return Learned(
        model=replace(model, bounds=bounds), held_out=held_out, hidden=int(check.counted.sum())
    )


class _Candidate(NamedTuple):
    model: GapModel
    standard: np.ndarray  # the values, as its standardizer has them
    given: np.ndarray  # their weights, with 0 for the outliers
    limits: np.ndarray  # of the others


class _Tuned(NamedTuple):
    candidate: _Candidate
    model: GapModel
    predicted: np.ndarray  # without the hidden entries


def _screened(
    values: np.ndarray,
    given: np.ndarray,
    shown: np.ndarray,
    known: np.ndarray,
    standardizer: Standardizer,
    times: Times | None,
    tick: Callable[[], None],
) -> _Candidate:
    standard = standardizer.forward(values)
    screen = learn_gaussian(standard, given * shown, tick, robust=True)
    screen = screen._replace(noise=np.maximum(screen.noise, screening.least_noise(standard)))
    scores = screening.outlier_scores(screen, standard, given, times and times.axis)
    model = GapModel(
        known=known,
        standardizer=standardizer,
        screen=screen,
        levels=screen,
        references=standard[:0],
    )
    given = np.where(scores > 1, 0.0, given)
    limits = _limits(np.where(given > 0, values, np.nan))
    return _Candidate(model=model, standard=standard, given=given, limits=limits)


def _tuned(
    candidate: _Candidate,
    shown: np.ndarray,
    times: Times | None,
    check: Check,
    tick: Callable[[], None],
) -> _Tuned:
    standard, training = candidate.standard, candidate.given * shown
    model = _refitted(candidate.model, standard, training, times, tick)

    def predict(model: GapModel, near: np.ndarray | None = None) -> np.ndarray:
        tick()
        return model.predict(standard, training, times, near)

    # Neighbouring pixels err together, so a day that shows one corner says little of the rest.
    redundancy = _redundancy(model.levels, standard, training)
    if redundancy > _REDUNDANT and not (check.in_own_units or (times and times.of_lines)):
        prudent = _refitted(replace(model, redundancy=redundancy), standard, training, times, tick)
        model = check.best([prudent, model], predict, _REDUNDANCY_MARGIN)

    near = None  # The search for similar lines is slow, and no choice below changes its result.
    if len(model.references) >= _FEWEST_REFERENCES:
        near = local_means(model.references, standard, training > 0)

    # How much to lean on similar lines, on time, on the commonest value of counts and flags, and
    # on each feature's floor and ceiling.
    sticky = np.sqrt(screening.least_noise(standard))
    choices: dict[str, Iterable[Any]] = {
        "locality": [0.0] if near is None else _LOCALITIES,
        "reversion": _REVERSIONS if times and (model.steps or not times.of_lines) else [None],
        "snap": [None, *(width * sticky for width in _SNAP_WIDTHS if sticky.any())],
        "limits": [candidate.limits, None],
    }
    for name, options in choices.items():
        models = [replace(model, **{name: option}) for option in options]
        model = check.best(models, partial(predict, near=near))
    return _Tuned(candidate=candidate, model=model, predicted=predict(model, near))


def _refitted(
    model: GapModel,
    standard: np.ndarray,
    given: np.ndarray,
    times: Times | None,
    tick: Callable[[], None],
) -> GapModel:
    """With the levels, the references and the steps learned from the entries of weight > 0."""
    found = learn_gaussian(
        standard,
        given,
        tick,
        robust=False,
        redundancy=model.redundancy,
        start=None if model.levels is model.screen else model.levels,
    )
    lines = np.flatnonzero(given.any(axis=1))
    lines = lines[np.unique(np.linspace(0, len(lines) - 1, MOST_REFERENCES).astype(int))]
    completed = found.complete(standard[lines], given[lines], found.mean)
    steps = None
    if times and times.of_lines:
        order = time_order(times.positions)
        series = np.where(given > 0, standard, np.nan)[order]
        steps = _learn_steps(smoothing.increments(series, times.positions[order]), tick)
    references = np.where(given[lines] > 0, standard[lines], completed)
    return replace(model, levels=found, references=references, steps=steps)


def _redundancy(levels: Gaussian, standard: np.ndarray, given: np.ndarray) -> float:
    """The integrated autocorrelation of the residuals from line to line, by batch means."""
    residuals = np.where(given > 0, standard - levels.complete(standard, given, levels.mean), 0.0)
    sums = np.add.reduceat(residuals, np.arange(0, len(residuals), -(-len(residuals) // _BATCHES)))
    return float((sums**2).sum() / ((residuals**2).sum() or 1.0))


def _learn_steps(changes: np.ndarray, tick: Callable[[], None]) -> Gaussian | None:
    seen = ~np.isnan(changes)
    counts = seen.sum(axis=0)
    if counts.max(initial=0) < _FEWEST_STEPS:
        return None
    squares = np.nansum(changes**2, axis=0)
    usual = np.median((squares / np.maximum(counts, 1))[counts >= _FEWEST_STEPS])
    size = np.sqrt((squares + usual) / (counts + 1)) + 1e-9
    found = learn_gaussian(changes / size, 1.0 * seen, tick, robust=False)
    # A steady drift is one more way in which the features change together.
    loadings = np.column_stack([found.loadings, found.mean]) * size[:, None]
    return Gaussian(mean=np.zeros(len(size)), loadings=loadings, noise=found.noise * size**2)


def _limits(values: np.ndarray) -> np.ndarray:
    """An extreme that recurs is a floor or a ceiling, and what never changes sign is not to."""
    ends = []
    for signed in (values, -values):
        least = np.fmin.reduce(signed, axis=0)
        enough = (~np.isnan(signed)).sum(axis=0) >= _FEWEST_FOR_LIMITS
        recurs = (signed == least).mean(axis=0, where=~np.isnan(signed) | ~enough) > 0.02
        recurs &= (signed == least).sum(axis=0) > 2
        ends.append(np.where(recurs, least, np.where(enough & (least >= 0), 0.0, -np.inf)))
    return np.array([ends[0], -ends[1]])
