"""The closed form: each scalar of a factor is a weighted median, found without sorting.

The step s from the current value minimises

    sum_i w_i |r_i - u_i s| + slope s + curvature s^2 / 2

The derivative of this sum rises by 2 w |u| at each *knot* (breakpoint) r / u, and w |u| is the
knot's *mass*. One pass gives the derivative at 0, another flags the knots in a bracket on the
downhill side, and a quickselect among those few finds where the derivative changes sign.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from distl1.kernels.jit import aligned, compiled, entries, frozen, inner
from distl1.kernels.residual import PROBES, absolute_sum, fill_residual, line_scale

_BRACKET_TRIES = 14
_FEW_KNOTS = 32
# E / u replaces value + step only if they agree to this share of the step. Otherwise a small u has
# magnified the rounding in e.
AGREEMENT = 1e-9

# The components to fit, the ridge, the prior's mean and precision, and the lowest value.
Model = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]


class Swept(NamedTuple):
    coefficients: np.ndarray  # components x lines
    objective: np.ndarray  # sum w |r| of each line, afterwards
    # The decrease in the penalty plus the loss of the entries that are not rejected.
    gain: np.ndarray
    spread: np.ndarray  # the typical |r| of those entries, before the sweep


def sweep(
    values: np.ndarray,
    weights: np.ndarray | None,
    own: np.ndarray,
    fixed: np.ndarray,
    components: np.ndarray,
    ridge: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray] | None = None,
    cutoff: float = np.inf,
    rescale_above: float = np.inf,
    lowest: float = -np.inf,
) -> Swept:
    """Replace each of `components` of every line's coefficients, in turn, by its exact minimiser.

    `values` is lines x length, `own` k x lines, `fixed` k x length and `ridge` has k entries.
    `prior` adds (c - mean)' precision (c - mean) / 2 for the coefficients c of `components`.
    Entries whose residual starts above `cutoff` (times their `line_scale`) are left out.
    Of several minimisers the lowest is taken, as in the paper; a coefficient that has no effect
    keeps its value. None goes below `lowest`: the sum is convex, so clamping its median is exact.
    """
    arrays = *entries(values, weights), frozen(fixed)
    return sweep_with(_sweep, arrays, own, components, ridge, prior, cutoff, rescale_above, lowest)


def sweep_with(
    loop: Callable[..., None],
    arrays: tuple[Any, ...],
    own: np.ndarray,
    components: np.ndarray,
    ridge: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray] | None = None,
    cutoff: float = np.inf,
    rescale_above: float = np.inf,
    lowest: float = -np.inf,
) -> Swept:
    """The sweep, for any kind of panel: `loop` calls `sweep_line` on each line of its `arrays`."""
    objective, gain, spread = np.empty((3, own.shape[1]))
    out = Swept(
        coefficients=np.array(own, order="C"), objective=objective, gain=gain, spread=spread
    )
    mean, precision = prior or (np.zeros(len(components)), np.zeros((len(components),) * 2))
    model = components, ridge, frozen(mean), frozen(precision), lowest
    loop(*arrays, model, cutoff, rescale_above, *out)
    return out


@compiled
def _sweep(
    values: np.ndarray,
    weights: np.ndarray,
    fixed: np.ndarray,
    model: Model,
    cutoff: float,
    rescale_above: float,
    own: np.ndarray,
    objective: np.ndarray,
    gain: np.ndarray,
    spreads: np.ndarray,
) -> None:
    lines, length = values.shape
    w, work = np.empty(length if len(weights) else 0), workspace(length)
    c, probes, energy = np.empty(len(fixed)), np.empty(PROBES), np.empty(len(fixed))
    fill_energy(energy, fixed, model[0], length)
    for line in range(lines):
        x, limit = values[line], cutoff
        for j in range(len(c)):
            c[j] = own[j, line]
        for i in range(len(w)):
            w[i] = weights[line, i]
        if cutoff < np.inf:
            limit *= line_scale(x, c, fixed, rescale_above, probes)
        objective[line], gain[line], spreads[line] = sweep_line(
            x, w, c, fixed, energy, limit, model, work
        )
        for j in range(len(c)):
            own[j, line] = c[j]


@compiled
def workspace(length: int) -> tuple[np.ndarray, ...]:
    """What `sweep_line` needs for lines of up to this length."""
    r, flags = aligned(1, length, np.float64)[0], np.zeros((length + 7) // 8 * 8, np.uint8)
    places = np.empty(len(flags) + 1, np.int64)
    return r, np.empty(length), flags, np.empty(length), np.empty(length), places


@inner
def fill_energy(energy: np.ndarray, fixed: np.ndarray, components: np.ndarray, length: int) -> None:
    """The squared norm of each of the `components` of the fixed factor."""
    for j in components:
        total = 0.0
        for i in range(length):
            total += fixed[j, i] * fixed[j, i]
        energy[j] = total


@inner
def sweep_line(
    x: np.ndarray,
    w: np.ndarray,
    c: np.ndarray,
    fixed: np.ndarray,
    energy: np.ndarray,
    limit: float,
    model: Model,
    work: tuple[np.ndarray, ...],
) -> tuple[float, float, float]:
    """Move one line's coefficients `c`, and return its objective, its gain and its spread."""
    components, ridge, mean, precision, lowest = model
    r, before, flags, knots, masses, places = work
    length = len(x)
    r, flags = r[:length], flags[: (length + 7) // 8 * 8]
    flags[length:] = 0
    fill_residual(r, x, c, fixed, 0)
    if limit < np.inf:
        for i in range(length):
            r[i] = r[i] if abs(r[i]) <= limit else np.nan
    for i in range(length):
        before[i] = abs(r[i])
    spread = first_spread = _typical_size(r)
    penalty_gain = 0.0
    for a, j in enumerate(components):
        u, slope = fixed[j], ridge[j] * c[j]
        for b, other in enumerate(components):
            slope += precision[a, b] * (c[other] - mean[b])
        curvature = ridge[j] + precision[a, a]
        step, place, spread = _best_step(
            r, u, w, slope, curvature, energy[j], spread, flags, knots, masses, places
        )
        if c[j] + step < lowest:
            step, place = lowest - c[j], -1
        if step == 0:
            continue
        penalty_gain -= step * (slope + curvature * step / 2)
        value = c[j] + step
        if place >= 0:  # e / u itself: the sum above loses digits after a long step
            e = np.float64(x[place])
            for other in range(len(c)):
                e -= c[other] * fixed[other, place] if other != j else 0.0
            if abs(e / u[place] - value) <= AGREEMENT * abs(step):
                value = e / u[place]
        c[j] = max(value, lowest)
        for i in range(length):
            r[i] -= step * u[i]
    gain = _gain(before, r, w) + penalty_gain
    fill_residual(r, x, c, fixed, 0)
    return absolute_sum(r, w), gain, first_spread


@inner
def _gain(before: np.ndarray, r: np.ndarray, w: np.ndarray) -> float:
    """The decrease in sum w |r|, entry by entry: outliers would swamp a difference of two sums."""
    total = 0.0
    weighted = len(w) > 0
    for i in range(len(r)):
        drop = before[i] - abs(r[i])
        total += (drop * w[i] if weighted else drop) if drop == drop else 0.0
    return total


@inner
def _typical_size(r: np.ndarray) -> float:
    """Roughly the geometric mean of the |r| above zero, from their exponent bits."""
    bits = r.view(np.int64)
    total = count = 0
    for i in range(len(bits)):
        exponent = (bits[i] >> 52) & 0x7FF
        usable = (exponent > 0) & (exponent < 0x7FF)
        total += exponent if usable else 0
        count += 1 if usable else 0
    return np.exp2(total / max(count, 1) - 1022.0)


@inner
def _best_step(
    r: np.ndarray,
    u: np.ndarray,
    w: np.ndarray,
    penalty_slope: float,
    ridge: float,
    energy: float,
    spread: float,
    flags: np.ndarray,
    knots: np.ndarray,
    masses: np.ndarray,
    places: np.ndarray,
) -> tuple[float, int, float]:
    """The step, the entry that it fits exactly (or -1), and a better guess of `spread`.

    A bracket of width b is expected to raise the slope by b * energy / spread.
    """
    signed, tied = _signed_mass(r, u, w)
    slope = penalty_slope - signed
    if slope + tied < 0:
        direction, need = 1.0, -(slope + tied)
    elif slope - tied >= 0:
        direction, need = -1.0, slope - tied
    else:
        return 0.0, -1, spread

    # Going down, a slope of exactly zero is passed, to end on the lowest minimiser.
    past = direction < 0
    slack = 6 * np.sqrt(energy / len(r))  # a few knots more than seem needed
    few = max(_FEW_KNOTS, len(r) // 32)
    near, far = 0.0, np.inf  # the step lies between them
    passed = reached = 0.0  # the rise that the knots up to each give
    edge = (1.5 * need + slack) * (spread / energy)
    found = False
    for attempt in range(_BRACKET_TRIES):
        if not near < edge < far:
            break
        mass, count = _flag(flags, r, u, w, direction, near, edge)
        rise = passed + 2 * mass
        if rise + ridge * edge > need if past else rise + ridge * edge >= need:
            far, reached = edge, rise
            if count <= few:
                found = True
                break
        else:
            near, passed = edge, rise
        left = need - passed - ridge * near
        if far == np.inf:
            edge *= min(max((1.5 * need + slack) / (need - left), 2.0), 4.0 * 4**attempt)
        else:  # Cut off the longer end first: a pass costs far less than selecting in it.
            share = (left + slack / 2) / (reached - passed + ridge * (far - near) + slack)
            edge = near + (far - near) * (1.6 * share if share < 0.4 else 0.85 * share)
    if not found:
        _flag(flags, r, u, w, direction, near, far)
    if far < np.inf:
        spread = 0.5 * spread + 0.5 * far * (energy / max(reached, slack / 4))

    count = _list_flagged(places, flags, knots.view(np.int64))
    for m in range(count):
        i = places[m]
        knots[m] = abs(r[i] / u[i])
        masses[m] = 2 * abs(u[i] * w[i] if len(w) else u[i])
    distance = _select(knots[:count], masses[:count], need - passed, ridge, past)
    place = -1
    for m in range(count):
        place = max(place, places[m] if abs(r[places[m]] / u[places[m]]) == distance else -1)
    return direction * distance, place, spread


@inner
def _signed_mass(r: np.ndarray, u: np.ndarray, w: np.ndarray) -> tuple[float, float]:
    """sum w u sign(r), and the mass of the knots at zero. Gaps count for neither."""
    signed = tied = 0.0
    if len(w):
        for i in range(len(r)):
            wu = w[i] * u[i]
            signed += (wu if r[i] > 0 else 0.0) - (wu if r[i] < 0 else 0.0)
            tied += abs(wu) if r[i] == 0 else 0.0
    else:
        for i in range(len(r)):
            ui = u[i]
            signed += (ui if r[i] > 0 else 0.0) - (ui if r[i] < 0 else 0.0)
            tied += abs(ui) if r[i] == 0 else 0.0
    return signed, tied


@inner
def _flag(
    flags: np.ndarray,
    r: np.ndarray,
    u: np.ndarray,
    w: np.ndarray,
    direction: float,
    near: float,
    far: float,
) -> tuple[float, int]:
    """Flag the knots in (near, far] towards `direction`; return their mass and their number."""
    mass, count = 0.0, 0
    weighted = len(w) > 0
    for i in range(len(r)):
        size = abs(u[i])
        ahead = r[i] * (direction if u[i] > 0 else -direction)
        inside = (ahead > near * size) & (ahead <= far * size)
        flags[i] = inside
        count += inside
        mass += (size * w[i] if weighted else size) if inside else 0.0
    return mass, count


@inner
def _list_flagged(places: np.ndarray, flags: np.ndarray, work: np.ndarray) -> int:
    """Eight flags at a time and without a branch, which would be mispredicted at every knot."""
    words = flags.view(np.uint64)
    busy = count = 0
    for word in range(len(words)):
        work[np.uint64(busy)] = word
        busy += words[word] != 0
    for m in range(busy):
        first = 8 * work[m]
        for i in range(8):
            places[np.uint64(count)] = first + i
            count += flags[np.uint64(first + i)]
    return count


@inner
def _select(knots: np.ndarray, masses: np.ndarray, need: float, ridge: float, past: bool) -> float:
    """The least t at which ridge * t and the masses of the knots up to t reach (or pass) `need`.

    Random pivots and three-way partitions keep this linear on sorted data and on ties.
    """
    low, high = 0, len(knots)
    passed = pivot = 0.0
    state = len(knots)
    while low < high:
        state = (state * 1103515245 + 12345) & 0x7FFFFFFF
        pivot = knots[low + ((state * (high - low)) >> 31)]
        below = equal = 0.0
        for m in range(low, high):
            below += masses[m] if knots[m] < pivot else 0.0
            equal += masses[m] if knots[m] == pivot else 0.0
        before = passed + below + ridge * pivot
        after = before + equal
        left = before > need if past else before >= need
        if not left:
            if after > need if past else after >= need:
                return pivot
            passed += below + equal
        end = low
        for m in range(low, high):
            knot = knots[m]
            knots[end], masses[end] = knot, masses[m]
            end += knot < pivot if left else knot > pivot
        high = end
    return (need - passed) / ridge if ridge > 0 else pivot
