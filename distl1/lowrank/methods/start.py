"""The spectral start: randomised power iterations on clip(X / s, -1, 1), for s = median |x|.

Clipping bounds the influence of outliers. The *probes* are the iterated vectors.
"""

import math
from dataclasses import replace

import numpy as np

from distl1.core.panels import OTHER, SIDES, Side
from distl1.kernels import tasks
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.annealing import EXACT
from distl1.lowrank.methods.linalg import balance, gram_matrix, lengths, product, whitening
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.state import Residuals, Schedule, State


def spectral_start(problem: Problem) -> State:
    """The first state. Until the power iterations end, its factors hold the offsets alone."""
    offsets, schedule = offsets_alone(problem)
    seen, k = problem.survey.seen, problem.rank
    if schedule.scale == 0:  # The offsets leave nothing to fit.
        zeros = (np.zeros((k, len(seen[side]))) for side in SIDES)
        return State(phase="sweep", factors=offsets.with_components(*zeros), schedule=schedule)
    short = seen[problem.sides[0]]
    probes = np.random.default_rng(problem.seed).standard_normal((k + 1, len(short))) * short
    return State(phase="start", factors=offsets, schedule=schedule, probes=probes)


def offsets_of_zero(problem: Problem) -> Factors:
    """Factors of rank 0 whose offsets are all zero."""
    seen = problem.survey.seen
    rows, columns = (
        np.array([problem.ones(side) * (side != each) for each in problem.centered]).reshape(
            -1, len(seen[side])
        )
        for side in SIDES
    )
    return Factors(rows=rows, columns=columns, centered=problem.centered)


def offsets_alone(problem: Problem) -> tuple[Factors, Schedule]:
    """Factors of rank 0 whose offsets are the lines' medians, and the scale of their residuals."""
    offsets = offsets_of_zero(problem)
    for side in (side for side in problem.sides if side in problem.centered):
        options = offsets.free(side), np.zeros(len(offsets.rows))
        medians = problem.map(side, tasks.weighted_medians, offsets, *options)
        offsets = offsets.with_side(side, medians.coefficients)
    measured = problem.measure(offsets)
    mean = measured.objective.sum() / problem.survey.weights["rows"].sum()
    return offsets, Schedule(scale=initial_scale(measured.sample, mean))


def initial_scale(sample: np.ndarray, mean: float) -> float:
    """The median of the sampled |r| that are not zero, or the mean |r| if all are."""
    sizes = sample[sample > 0]
    return float(np.median(sizes) if len(sizes) else mean)


def given_start(problem: Problem, offsets: Factors) -> Factors | None:
    """A copy of the user's start, with offsets if it lacks them."""
    if (init := problem.init) is None:
        return None
    if not init.centered:
        init = offsets.with_components(init.rows, init.columns)
    rows, columns = (np.where(problem.survey.seen[side], init[side], 0.0) for side in SIDES)
    return replace(init, rows=rows, columns=columns)


def power_iteration(problem: Problem, state: State) -> State:
    """One power iteration towards the leading singular vectors of the clipped matrix.

    The last probe is multiplied by the 0/1 pattern of the observations instead. That estimates the
    pattern's second singular value, the `isolation` of `_rate`.
    """
    assert state.probes is not None
    engine, (short, long), tuning = problem.engine, problem.sides, problem.tuning
    images, _ = _multiply(problem, state, long, state.probes)
    product(engine, whitening(gram_matrix(engine, images[:-1]))[0], images[:-1], in_place=True)
    probes, isolation = _multiply(problem, state, short, images)
    schedule = replace(state.schedule, streak=state.schedule.streak + 1)
    if schedule.streak < _iterations(problem):
        return replace(state, schedule=schedule, probes=probes)
    sketch = {long: images[:-1], short: probes[:-1]}
    rate = _rate(
        problem, isolation if tuning.heeds_isolation and problem.survey.density < 1 else 0.0
    )
    return _first_round(
        problem, state, Factors(rows=sketch["rows"], columns=sketch["columns"]), rate
    )


def _iterations(problem: Problem) -> float:
    """The number of power iterations.

    A random probe has 1 / sqrt(lines) of its norm along the signal. If most entries are missing, an
    iteration only about doubles that, so log(lines) of them are needed.
    """
    enough = math.log(min(problem.survey.lines)) if problem.has_mostly_gaps else 0.0
    return max(problem.tuning.power_iterations, enough)


def _first_round(problem: Problem, state: State, sketch: Factors, rate: float) -> State:
    """The annealing's first state, from the power iterations' sketch of X or the user's start."""
    engine, tuning, long = problem.engine, problem.tuning, problem.sides[1]
    scale, basis = state.schedule.scale, balance(engine, sketch)
    highest = tuning.first_penalty * float(basis.singular[0])
    penalty = min(highest, tuning.penalty_cap * problem.survey.noise_norm)
    background_factor = highest / penalty if penalty else 1.0
    # The sketch treats gaps as zeros. If they are many, correct its size for the density.
    size = np.sqrt(scale / problem.survey.density if problem.has_mostly_gaps else scale)
    in_units = basis._replace(change={s: c * size for s, c in basis.change.items()})
    sketch = in_units.applied(engine, sketch, overwrite=long)
    eps, residuals = scale, Residuals(median=scale, corrected=scale, noise_bound=scale)
    if given := given_start(problem, state.factors):
        for side in SIDES:  # A component that is exactly zero could never grow.
            dead = np.flatnonzero(~given[side][: problem.rank].any(axis=1))
            given[side][dead] = 1e-6 * sketch[side][dead]
        residuals = problem.residuals(problem.measure(given).sample)
        residuals = replace(residuals, noise_bound=residuals.corrected)
        eps = min(max(residuals.corrected, EXACT * scale), scale)
        penalty, background_factor = penalty * eps / scale, 1.0
    factors = given or state.factors.with_components(sketch.rows, sketch.columns)
    basis = balance(engine, factors)
    schedule = replace(
        state.schedule,
        rate=rate,
        eps=eps,
        weak_penalty=penalty,
        strong_penalty=penalty,
        background_factor=background_factor,
        residuals=residuals,
        singular=tuple(basis.singular.tolist()),
        streak=0,
        first_round=len(state.history),
    )
    factors = basis.applied(engine, factors, overwrite=None if given else long)
    return replace(state, phase="anneal", factors=factors, schedule=schedule, probes=None)


def _multiply(
    problem: Problem, state: State, side: Side, probes: np.ndarray
) -> tuple[np.ndarray, float]:
    """The clipped matrix times the probes, and the factor by which the pattern shrinks the last."""
    counts, other = problem.survey.counts, OTHER[side]
    partners = state.factors[other]
    fixed = np.empty((len(partners) + len(probes), probes.shape[1]))
    fixed[: len(partners)] = partners
    scaled = np.divide(probes, lengths(probes)[:, None], out=fixed[len(partners) :])
    scaled[-1] -= np.average(scaled[-1], weights=counts[other])
    units = state.schedule.scale, problem.survey.weight_unit
    factors = state.factors.with_side(other, fixed)
    image = problem.map(side, tasks.clipped_product, factors, *units).coefficients
    image[-1] /= np.maximum(counts[side], 1)
    before, after = np.sum(counts[other] * scaled[-1] ** 2), np.sum(counts[side] * image[-1] ** 2)
    return image, float(np.sqrt(after / before)) if before > 0 else 0.0


def _rate(problem: Problem, isolation: float) -> float:
    """The annealing's rate: proportional to sqrt(observations per line - rank) (1 - isolation).

    Lines with few spare observations are easily misled by outliers. `isolation` is the second
    singular value of the normalised pattern of observations. It nears 1 if lines overlap only with
    their neighbours, as point tracks do, and a correction then needs many rounds to spread.
    """
    survey, tuning = problem.survey, problem.tuning
    fewest = min(1 / np.mean(1 / survey.counts[side][survey.seen[side]]) for side in SIDES)
    rate = tuning.rate_per_root_observation * np.sqrt(max(fewest - problem.rank, 1))
    slowest, fastest = tuning.rate_limits
    return float(max(slowest, min(fastest, rate) * (1 - isolation)))
