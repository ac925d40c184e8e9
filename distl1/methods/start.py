"""Starting points: random for `dc`, and power iterations on the clipped matrix for the others."""

from dataclasses import replace

import numpy as np

from distl1.methods import tasks
from distl1.methods.factors import (
    balancing,
    gram_matrix,
    lengths,
    product,
    stacked,
    transformed,
    whitening,
)
from distl1.methods.problem import OTHER, Factors, Problem
from distl1.methods.state import Schedule, State
from distl1.panels import SIDES, Side

_FIRST_PENALTY = 0.2  # of the clipped matrix's largest singular value,
_NOISE_SHARE = 0.7  # and at most this much of that of random signs
_SLOWEST, _FASTEST = 0.02, 0.5
_RATE_PER_ROOT_OBSERVATION = 0.03


def begin(problem: Problem, init: Factors | None) -> State:
    """The first state. Until the power iterations end, its factors hold the offset alone."""
    offset = _first_offset(problem)
    objective, sample = problem.measure(offset)
    sample = sample[sample > 0]
    mean = float(objective.sum() / problem.survey.weights["rows"].sum())
    schedule = Schedule(scale=float(np.median(sample)) if len(sample) else mean)
    random = np.random.default_rng(problem.settings.seed)
    k, seen = problem.rank, problem.seen

    if schedule.scale == 0:  # nothing to fit but the offset
        zeros = {side: np.zeros((k, len(seen[side]))) for side in SIDES}
        return State("sweep", stacked(zeros, offset), schedule)
    if problem.settings.method == "dc":
        size = np.sqrt(schedule.scale / k)
        drawn = {s: size * random.standard_normal((len(seen[s]), k)).T * seen[s] for s in SIDES}
        return State("sweep", _given(problem, init, offset) or stacked(drawn, offset), schedule)
    few = problem.sides[0]
    probes = random.standard_normal((k + 1, len(seen[few]))) * seen[few]
    return State("start", offset, schedule, {few: probes})


def power_iteration(problem: Problem, state: State, init: Factors | None) -> State:
    """Turn k probes towards the clipped matrix's leading directions, and one more towards the
    slowest mode of the pattern of observations."""
    engine, (few, many) = problem.engine, problem.sides
    middle, _ = _multiply(problem, state, many, state.extra[few])
    product(engine, whitening(gram_matrix(engine, middle[:-1]))[0], middle[:-1], in_place=True)
    probes, isolation = _multiply(problem, state, few, middle)
    schedule = state.schedule._replace(streak=state.schedule.streak + 1)
    has_gaps = problem.survey.observed < problem.lines[0] * problem.lines[1]
    if schedule.streak < 2 + has_gaps:
        return replace(state, schedule=schedule, extra={few: probes})

    sketch: Factors = {many: middle[:-1], few: probes[:-1]}
    change, singular = balancing(engine, sketch, None)
    highest = _FIRST_PENALTY * float(singular[0])
    penalty = min(highest, _NOISE_SHARE * problem.noise_norm)
    restraint = highest / penalty if penalty else 1.0
    scale = eps = median = typical = schedule.scale
    change = {side: change[side] * np.sqrt(scale) for side in SIDES}
    sketch = transformed(engine, change, sketch, spent=many)
    factors = stacked(sketch, state.factors)
    if given := _given(problem, init, state.factors):
        for side in SIDES:  # a component that is exactly zero could never grow
            dead = np.flatnonzero(~given[side][: problem.rank].any(axis=1))
            given[side][dead] = 1e-6 * sketch[side][dead]
        factors = given
        median, typical = problem.residual_sizes(problem.measure(factors)[1])
        eps = min(max(typical, 1e-13 * scale), scale)
        penalty, restraint = penalty * eps / scale, 1.0
    change, singular = balancing(engine, factors, problem.settings.center)
    rate = _rate(problem, isolation if has_gaps else 0.0)
    schedule = Schedule(scale, rate, eps, penalty, penalty, median, typical, ceiling=typical)
    schedule = schedule._replace(
        singular=tuple(singular.tolist()),
        restraint=restraint,
        keeps_all=state.schedule.keeps_all,
        first_round=len(state.history),
    )
    factors = transformed(engine, change, factors, spent=None if given else many)
    return replace(state, phase="anneal", factors=factors, schedule=schedule, extra={})


def _multiply(
    problem: Problem, state: State, side: Side, probes: np.ndarray
) -> tuple[np.ndarray, float]:
    """The probes' images on `side`, and how much of the last one survives averaging over lines."""
    counts, other = problem.survey.counts, OTHER[side]
    units = lengths(probes)
    partners = state.factors[other]
    fixed = np.empty((len(partners) + len(probes), probes.shape[1]))
    fixed[: len(partners)] = partners
    scaled = np.divide(probes, units[:, None], out=fixed[len(partners) :])
    scaled[-1] -= np.average(scaled[-1], weights=counts[other])
    (image,) = problem.map(
        side,
        tasks.clipped_product,
        {**state.factors, other: fixed},
        state.schedule.scale,
        problem.survey.weight_unit,
    )
    image[-1] /= np.maximum(counts[side], 1)
    before, after = np.sum(counts[other] * scaled[-1] ** 2), np.sum(counts[side] * image[-1] ** 2)
    return image, float(np.sqrt(after / before)) if before > 0 else 0.0


def _rate(problem: Problem, isolation: float) -> float:
    """How fast annealing may go.

    Lines with few spare observations are easily misled. And where lines meet only their
    neighbours, as point tracks do, `isolation` (the second singular value of the normalised
    pattern) nears 1 and a correction needs many rounds to travel.
    """
    counts = problem.survey.counts
    fewest = min(1 / np.mean(1 / counts[side][problem.seen[side]]) for side in SIDES)
    rate = min(_FASTEST, _RATE_PER_ROOT_OBSERVATION * np.sqrt(max(fewest - problem.rank, 1)))
    return float(max(_SLOWEST, rate * (1 - isolation)))


def _first_offset(problem: Problem) -> Factors:
    """The medians of the centred side beside ones, or no component at all."""
    center, seen = problem.settings.center, problem.seen
    if center is None:
        return {side: np.empty((0, len(seen[side]))) for side in SIDES}
    ones = seen[OTHER[center]][None].astype(float)
    offset = {center: np.zeros((1, len(seen[center]))), OTHER[center]: ones}
    offset[center] = problem.map(center, tasks.sweep, offset, np.arange(1), np.zeros(1))[0]
    return offset


def _given(problem: Problem, init: Factors | None, offset: Factors) -> Factors | None:
    """A copy of the user's start, with an offset if it lacks one."""
    if init is None:
        return None
    factors = init if len(init["rows"]) > problem.rank else stacked(init, offset)
    return {side: np.where(problem.seen[side], factors[side], 0.0) for side in SIDES}
