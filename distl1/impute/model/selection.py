"""Choose the stages, and their few settings, by their errors on the held-out entries."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distl1.core.sampling import stratified
from distl1.impute.model import autoregression, random_field
from distl1.impute.model.autoregression import Autoregression
from distl1.impute.model.check import Check
from distl1.impute.model.gaussian import Gaussian
from distl1.impute.model.low_rank import LowRank, local_means, references_of
from distl1.impute.model.marginals import limits_of
from distl1.impute.model.means import Cycle, GroupLevels
from distl1.impute.model.model import GapModel, through
from distl1.impute.model.outliers import least_noise
from distl1.impute.model.random_field import RandomField, ResidualsInTime
from distl1.impute.model.stage import Block, Stage
from distl1.impute.model.variational import learn_gaussian

Tick = Callable[[], None]

# The settings that are tried.
_LOCALITIES = (1.0, 0.5, 0.0)
_REVERSIONS = (1.0, 0.1, 0.01, 0.001)
_IN_SPACE = ((0.003, 1.0), (0.03, 0.0))  # reversion and stiffness, for smooth and rough pictures
_SHARES = (0.6, 1.0)  # of the autoregression; the last is that alone
_SNAP_WIDTHS = (0.0, 0.25, 0.75)  # of the spread of a feature's other values

# Of the error: what a bolder model must gain, as it extrapolates worse than the check can see.
MARGIN, _REDUNDANCY_MARGIN = 0.01, 0.1
_FAR_WORSE = 1.1
_REDUNDANT = 3.0  # below this, lines count as independent
_BATCHES = 32  # few, so that each spans several rows of a picture
_FEWEST_STEPS = 48  # for an autoregression
_MOST_PAIRS = 8192  # of pixels, to learn their differences from


class Candidate(NamedTuple):
    model: GapModel
    block: Block  # all the sample's inliers
    redundancy: float  # so many neighbouring lines count as one in learning the levels
    done: Block  # without the hidden entries, after the stages
    predicted: np.ndarray  # that, in the columns' units


def select(
    model: GapModel,
    whole: Block,
    features: np.ndarray,
    check: Check,
    tick: Tick,
    cycles: Sequence[Cycle] = (),
) -> Candidate:
    """Give the model new stages. `whole` is `features`, standardised and screened."""
    shown = check.shown[:, model.encoding.columns]
    first: list[Stage] = [*([] if whole.places.groups is None else [GroupLevels()]), *cycles]
    block = through(first, Block.of(whole.values, whole.weights * shown, whole.places))

    def ending_in(*last: Stage) -> GapModel:
        return replace(model, stages=(*first, *last), interpolates_steps=not first)

    def best(start: Block, choices: list[Any], margin: float = 0.0) -> Any:
        """Of these stages, or None for none, the one that does best when it is applied next."""

        def predict(stage: Stage | None) -> np.ndarray:
            tick()
            stages = [stage] if stage else []
            return ending_in(*stages).in_units(through(stages, start))

        return check.best(choices, predict, margin)

    earlier = next((it.levels for it in model.stages if isinstance(it, LowRank)), None)
    low_rank = LowRank(levels=_levels(earlier, block, 1.0, tick))

    # Neighbouring pixels err together, so a day that shows one corner says little of the rest.
    redundancy, measured = 1.0, _redundancy(low_rank.levels, block)
    if measured > _REDUNDANT and not (check.in_own_units or block.places.time_axis == 0):
        prudent = LowRank(levels=_levels(low_rank.levels, block, measured, tick))
        if best(block, [prudent, low_rank], _REDUNDANCY_MARGIN) is prudent:
            low_rank, redundancy = prudent, measured

    levels, near = low_rank.levels, None
    if (references := references_of(levels, block)) is not None:
        near = local_means(references, block.values, block.seen)  # Slow, so it is found once.
        choices = [replace(low_rank, references=references, locality=it) for it in _LOCALITIES]
        low_rank = check.best(choices, lambda it: ending_in().in_units(it.apply(block, near)))
    done = low_rank.apply(block, near)

    fields = _in_time(levels, block, _REVERSIONS, tick) + _in_space(levels, block, _IN_SPACE, tick)
    last = best(done, [None, *fields])
    model, done = (
        (ending_in(low_rank, last), last.apply(done)) if last else (ending_in(low_rank), done)
    )
    model = _with_ranges(model, whole, features, done, check)
    return Candidate(model, whole, redundancy, done, model.in_units(done))


def with_lags(
    chosen: Candidate, features: np.ndarray, periods: list[float], check: Check, tick: Tick
) -> Candidate:
    """With an autoregression as a last stage, as far as that helps."""
    model, done = chosen.model, chosen.done
    if len(done.values) < _FEWEST_STEPS or done.values.shape[1] > autoregression.MOST_SERIES:
        return chosen
    stage = Autoregression.learned(done, periods, tick)
    change, choices = stage.apply(done).completed - done.completed, []
    for share in _SHARES:
        lagged = replace(
            model, stages=(*model.stages, replace(stage, share=share)), interpolates_steps=False
        )
        after = done._replace(completed=done.completed + share * change)
        lagged = _with_ranges(lagged, chosen.block, features, after, check)
        choices.append(chosen._replace(model=lagged, done=after, predicted=lagged.in_units(after)))
    # A blend with a far worse model gains by chance on the hidden entries, and loses on the gaps.
    if check.error(choices[-1].predicted) > _FAR_WORSE * check.error(chosen.predicted):
        return chosen
    best = check.best(choices, lambda it: it.predicted, MARGIN)
    return check.best([chosen, best], lambda it: it.predicted, MARGIN)


def cycles_of(done: Block, periods: list[float]) -> list[Cycle]:
    """From a block that is filled as well as can be, but for its empty steps.

    From the observed entries alone, each series' profile would have noise of its own, which would
    blur the relations between the series.
    """
    occupied = np.broadcast_to(done.seen.any(axis=1, keepdims=True), done.seen.shape)
    block, cycles = (
        GroupLevels().apply(Block.of(done.standardised, 1.0 * occupied, done.places)),
        [],
    )
    for period in periods:
        cycles.append(Cycle.learned(block, period))
        block = cycles[-1].apply(block)
    return cycles


def _with_ranges(
    model: GapModel, whole: Block, features: np.ndarray, done: Block, check: Check
) -> GapModel:
    """Snap to a point mass, and clip to each feature's floor and ceiling, where that helps."""

    def changed(model: GapModel, **of_marginals: Any) -> GapModel:
        return replace(model, marginals=replace(model.marginals, **of_marginals))

    model, columns = changed(model, snap=None, limits=None), model.encoding.columns
    spreads = np.sqrt(least_noise(whole.values)) * model.encoding.plain[columns]
    if spreads.any():
        snaps = np.outer(_SNAP_WIDTHS, spreads)
        errors = [check.by_column(changed(model, snap=snap).in_units(done)) for snap in snaps]
        model = changed(model, snap=np.choose(np.argmin(errors, axis=0)[columns], snaps))
    limited = changed(model, limits=limits_of(np.where(whole.seen, features, np.nan)))
    return check.best([limited, model], lambda it: it.in_units(done), MARGIN)


def refitted(chosen: Candidate, tick: Tick) -> tuple[Stage, ...]:
    """The same stages with the same settings, learned from the hidden entries too."""
    block, stages = chosen.block, list[Stage]()
    periods = [stage.period for stage in chosen.model.stages if isinstance(stage, Cycle)]
    cycles = iter(cycles_of(through(chosen.model.stages, block), periods) if periods else ())
    for stage in chosen.model.stages:
        block = stages[-1].apply(block) if stages else block
        if isinstance(stage, Cycle):
            stage = next(cycles)
        elif isinstance(stage, LowRank):
            levels = _levels(stage.levels, block, chosen.redundancy, tick)
            references = references_of(levels, block) if stage.locality else None
            counts = block.seen.sum(axis=0) / chosen.redundancy
            stage = replace(stage, levels=levels, references=references, counts=counts)
        elif isinstance(stage, Autoregression):
            stage = stage.relearned(stage.apply(block), 1, tick)
        elif isinstance(stage, RandomField) and stage.over == "space":
            (stage,) = _in_space(levels, block, ((stage.reversion, stage.stiffness),), tick) or [
                stage
            ]
        elif isinstance(stage, RandomField | ResidualsInTime):
            (stage,) = _in_time(levels, block, (stage.reversion,), tick) or [stage]
        stages.append(stage)
    return tuple(stages)


def _levels(start: Gaussian | None, block: Block, redundancy: float, tick: Tick) -> Gaussian:
    return learn_gaussian(
        block.values, block.weights, tick, robust=False, redundancy=redundancy, start=start
    )


def _redundancy(levels: Gaussian, block: Block) -> float:
    """The integrated autocorrelation of the residuals from line to line, by batch means."""
    fitted = levels.complete(block.values, block.weights, levels.mean)
    residuals = np.where(block.seen, block.values - fitted, 0.0)
    sums = np.add.reduceat(residuals, np.arange(0, len(residuals), -(-len(residuals) // _BATCHES)))
    return float((sums**2).sum() / ((residuals**2).sum() or 1.0))


def _in_time(
    levels: Gaussian, block: Block, reversions: tuple[float, ...], tick: Tick
) -> list[Stage]:
    if block.places.time_axis == 1:
        return [ResidualsInTime(levels=levels, reversion=each) for each in reversions]
    if block.places.time_axis == 0:
        series = np.where(block.seen, block.values, np.nan)
        changes = random_field.changes_in_time(series, block.places.clock)
        if found := random_field.learn_changes(changes, tick):
            return [RandomField(changes=found, levels=levels, reversion=it) for it in reversions]
    return []


def _in_space(
    levels: Gaussian, block: Block, settings: tuple[tuple[float, float], ...], tick: Tick
) -> list[Stage]:
    if block.places.picture is None:
        return []
    differences = random_field.lattice(block.places, block.seen.sum(axis=1) > 0)
    if not (pairs := differences.shape[0]):
        return []
    some = stratified(pairs, min(pairs, _MOST_PAIRS))
    changes = differences[some] @ np.where(block.seen, block.values, np.nan)
    if not (found := random_field.learn_changes(changes, tick)):
        return []
    return [
        RandomField(
            changes=found, levels=levels, reversion=reversion, over="space", stiffness=stiffness
        )
        for reversion, stiffness in settings
    ]
