"""Learn the model on a sample. Each of its choices is made on entries hidden like the real gaps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distl1.core.bounds import outside
from distl1.core.errors import InputError
from distl1.core.geometry import Kind
from distl1.impute.model import means, outliers
from distl1.impute.model.check import Check
from distl1.impute.model.encoding import Encoding
from distl1.impute.model.marginals import Marginals
from distl1.impute.model.model import GapModel, for_screen, standardised
from distl1.impute.model.options import ModelOptions
from distl1.impute.model.outliers import Screen
from distl1.impute.model.selection import MARGIN, Candidate, cycles_of, refitted, select, with_lags
from distl1.impute.model.stage import Block, Places
from distl1.impute.model.uncertainty import Uncertainty
from distl1.impute.model.variational import learn_gaussian

_UNSKEWING_MARGIN = 0.03  # of the error: it extrapolates worse than the check can see


class CheckedModel(NamedTuple):
    model: GapModel
    held_out: dict[str, float]  # the mean absolute error of the model and of the alternatives
    hidden: int  # the entries that this was measured on
    coverage: float | None  # the share of those in their 90% interval
    wrong_categories: float | None  # the share of the hidden categories that the model missed


def learn(
    values: np.ndarray,
    weights: np.ndarray | None,
    places: Places,
    kinds: tuple[Kind, ...] | None,
    options: ModelOptions,
    *,
    in_own_units: bool,
    report: Callable[[str], None],
) -> CheckedModel:
    """With `in_own_units`, errors count in each column's MAD. `report` hears of every round."""
    coded = np.isin(kinds or ["real"] * values.shape[1], ["boolean", "category"])
    circles = np.array([dict(options.circular).get(column, 0.0) for column in range(len(coded))])
    values = np.where(outside(values, options.bounds) & ~coded, np.nan, values)
    sentinels = outliers.sentinels_of(values)
    values[values == sentinels] = np.nan
    known = ~np.isnan(values).all(axis=0)
    if not known.any():
        raise InputError("no observed value lies within the bounds")
    values, places = values[:, known], places.of_features(known)
    weights = None if weights is None else weights[:, known]
    encoding = Encoding.of(values, coded[known], circles[known], options.discrete)
    check = Check(values, places, encoding, in_own_units, options.seed)
    features = encoding.forward(values)

    # 1. Find the outliers under heavy-tailed noise, with and without evening out skewed features.
    screened, finding = [], partial(report, "finding outliers")
    for marginals in _marginals(features, encoding, places):
        block = standardised(values, weights, places, encoding, marginals)
        shown = block.weights * check.shown[:, encoding.columns]
        seen = for_screen(block._replace(weights=shown), encoding)
        robust = learn_gaussian(seen.values, seen.weights, finding, robust=True)
        model = GapModel(
            known=known,
            encoding=encoding,
            marginals=marginals,
            screen=Screen.learned(robust, for_screen(block, encoding)),
            bounds=options.bounds,
            sentinels=sentinels[known],
        )
        screened.append((model, model.screened(values, weights, places)[0]))
    inliers = np.any([block.seen for _, block in screened], axis=0)
    check.choose_on(np.where(inliers[:, encoding.firsts], values, np.nan))
    periods = means.periods_of(screened[0][1], options.season) if places.time_axis == 0 else []

    # 2. Learn the stages of each from the entries that are shown, and keep the better.
    choosing = partial(report, "choosing the model")
    candidates = [select(*each, features, check, choosing) for each in screened]
    best = check.best(candidates, lambda it: it.predicted, _UNSKEWING_MARGIN)
    if places.time_axis == 0:
        seasonal = best
        if periods:
            cycles = cycles_of(best.done, periods)
            seasonal = select(best.model, best.block, features, check, choosing, cycles)
        seasonal = with_lags(seasonal, features, periods, check, choosing)
        is_given = bool(options.season)
        best = (
            seasonal if is_given else check.best([best, seasonal], lambda it: it.predicted, MARGIN)
        )
    training = np.where(best.block.seen[:, encoding.firsts], check.held.training, np.nan)
    alternatives = check.alternatives(training, periods)
    uncertainty, coverage = _uncertainty(best, values, check)

    # 3. Learn those stages again from all entries.
    stages = refitted(best, partial(report, "learning"))
    return CheckedModel(
        model=replace(best.model, stages=stages, uncertainty=uncertainty),
        held_out=check.comparison({"fill": best.predicted} | alternatives),
        hidden=int(check.is_number.sum()),
        coverage=coverage,
        wrong_categories=check.wrong_categories(best.predicted),
    )


def _marginals(features: np.ndarray, encoding: Encoding, places: Places) -> list[Marginals]:
    """Linear ones, and ones for skewed data. Knots would put kinks into series and pictures."""
    found, plain = [Marginals.linear(features)], encoding.plain[encoding.columns]
    if places.time_axis != 0 and places.picture is None:
        return [*found, Marginals.unskewing(features, plain)]
    bent = Marginals.logarithmic(features, plain)
    return [*found, bent] if bent.describe() else found


def _uncertainty(
    chosen: Candidate, values: np.ndarray, check: Check
) -> tuple[Uncertainty, float | None]:
    """From the errors on the hidden numbers. The coverage is that of each half's on the other."""
    model, done, held = chosen.model, chosen.done, check.held
    encoding, count = model.encoding, done.values.shape[1]
    lines, columns = held.lines[check.is_number], held.places[check.is_number]
    features, at = encoding.firsts[columns], np.zeros(done.values.shape, bool)
    at[lines, features] = True
    covariates = model.covariates(done, at)
    errors = misses = (chosen.block.values - model.centre(done))[at]
    if (circles := encoding.circles[columns]).any():
        turns = (values - chosen.predicted)[lines, columns] / np.where(circles > 0, circles, 1)
        errors = np.where(circles > 0, 2 * np.pi * (turns - np.round(turns)), errors)
    inliers, groups = chosen.block.seen[at], held.groups[check.is_number]

    def learned(own: np.ndarray) -> Uncertainty:
        return Uncertainty.learned(
            covariates[own], features[own], errors[own], groups[own] // 2 % 4, count
        )

    is_odd, covered = groups % 2 == 1, np.zeros(len(errors), bool)
    for half in (is_odd, ~is_odd):
        other = learned(inliers & ~half)
        low, high = (other.errors(covariates, features, it) for it in (0.05, 0.95))
        covered |= half & (low <= errors) & (errors <= high)
    shown = Block.of(chosen.block.values, done.weights, done.places)
    deviations = model.deviations(shown, done, 0)[at]
    found = learned(inliers).with_draws(deviations[inliers], features[inliers], misses[inliers])
    return found, float(covered.mean()) if len(covered) else None
