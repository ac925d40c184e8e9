"""Series follow their own past, at short and seasonal lags, and the recent past of the others.

    e(t) = y(t) - sum over lags l of a(l) * y(t - l) - sum over shared lags l of y(t - l) @ B(l)

The innovations e(t) are correlated across the series, and their scale s(t) changes with time and
with the series, which makes them heavy-tailed. The gaps minimise the sum of |e(t) / s(t)|^2, in the
metric of that correlation. It is learned by stochastic EM: draw the gaps, regress, and again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distl1.core.interpolation import triangular_sums
from distl1.impute.model.solving import Gaps, banded_inverse, conjugate_gradients
from distl1.impute.model.stage import Block, Stage
from distl1.kernels.lag_filter import filtered

MOST_SERIES = 128
_SHORT = 3  # the lags up to this one are always there
_RUN_IN = 6  # unobserved steps before a series starts, so that it may start anywhere
_MOST_SHARED = 128  # regressors from the other series
_LONGEST_LAG = 400
_WIDTHS = 49, 5  # steps over which the innovations' scale is measured
_SCALE_PRIOR = 5.0  # observations' worth of belief in the scale over the wider run
_DEGREES_OF_FREEDOM = 8.0
_RIDGES = 1.0, 30.0  # the prior precision of a series' own coefficients, and of the others'
_ROUNDS = 3
_TOLERANCES = 1e-3, 1e-5  # while learning, and for a fill


class Grid(NamedTuple):
    """A block's lines on evenly spaced steps. Absent steps are gaps, and each run starts from 0."""

    rows: np.ndarray  # the step of each line
    values: np.ndarray
    gaps: Gaps
    counted: np.ndarray  # the steps that have an innovation
    starts: np.ndarray  # the first of those in each run

    @classmethod
    def of(cls, block: Block, longest: int) -> "Grid":
        order = np.argsort(clock := block.places.clock, kind="stable")
        jumps = np.maximum(np.round(np.diff(clock[order], prepend=-np.inf)), 1)
        is_new = jumps > max(longest, _RUN_IN) + 1
        if jumps[~is_new].sum() > 4 * len(order):  # Rows would be rare among the steps.
            is_new = jumps > _RUN_IN
        apart = min(longest, 4 * len(order) // is_new.sum())
        steps = np.cumsum(np.where(is_new, apart + _RUN_IN + 1, jumps)).astype(int) - apart - 1
        rows, starts = steps[np.argsort(order)], steps[is_new] - _RUN_IN
        counted = np.ones(steps[-1] + 1, bool)
        counted[(starts[1:, None] - 1 - np.arange(apart)).ravel()] = False
        values = np.zeros((len(counted), block.values.shape[1]))
        gaps = np.repeat(counted[:, None], values.shape[1], axis=1)
        values[rows], gaps[rows] = block.completed, ~block.seen
        return cls(rows, values, Gaps(gaps), counted, starts)

    @property
    def seen(self) -> np.ndarray:
        return ~self.gaps.mask & self.counted[:, None]


@dataclass(frozen=True, kw_only=True, eq=False)
class Autoregression(Stage, kind="autoregression"):
    lags: np.ndarray
    own: np.ndarray  # a(l): lags x series
    shared_lags: np.ndarray
    shared: np.ndarray  # B(l): shared lags x series x series
    mean: np.ndarray  # of each series
    sizes: np.ndarray  # of each one's innovations, as a rule
    covariance: np.ndarray  # of the innovations over their scale
    share: float = 1.0  # in the estimate; the rest stays with the stages before it

    def describe(self) -> str:
        return f"autoregression up to lag {self.lags.max()}"

    def apply(self, block: Block) -> Block:
        if block.seen.all():
            return block
        grid = self._grid(block)
        y = self._solved(grid, grid.values, self._scales(grid, None), _TOLERANCES[0])
        y = self._solved(grid, y, self._scales(grid, y), _TOLERANCES[1], block.random)
        change = self.mean + y[grid.rows] - block.completed
        return block.estimated(block.completed + self.share * change)

    def innovations(self, y: np.ndarray) -> np.ndarray:
        found = filtered(y, self.lags, self.own)
        for lag, matrix in zip(self.shared_lags, self.shared, strict=True):
            found[lag:] -= y[:-lag] @ matrix
        return found

    def _transposed(self, e: np.ndarray) -> np.ndarray:
        found = filtered(e, -self.lags, self.own)
        for lag, matrix in zip(self.shared_lags, self.shared, strict=True):
            found[:-lag] -= e[lag:] @ matrix.T
        return found

    def _scales(self, grid: Grid, y: np.ndarray | None) -> np.ndarray:
        """s(t), from the innovations nearby that were observed. Those in gaps look too small."""
        scales = np.ones_like(grid.values)
        if y is not None:
            seen = grid.seen & np.roll(grid.seen, 1, axis=0)
            sizes = abs(self.innovations(y)) / self.sizes

            def local(prior: np.ndarray, width: int) -> np.ndarray:
                sums, counts = (triangular_sums(it, width) for it in (sizes * seen, 1.0 * seen))
                return (sums + _SCALE_PRIOR * prior) / (counts + _SCALE_PRIOR)

            # From wide to narrow: a long run, all series at the step, a short run, the entry.
            scales = local(scales, _WIDTHS[0])
            ratios, counts = ((it * seen).sum(axis=1, keepdims=True) for it in (sizes / scales, 1))
            scales = local(scales * np.sqrt((ratios + 2) / (counts + 2)), _WIDTHS[1])
            own = np.where(seen, sizes, np.maximum(sizes, scales))
            scales = np.sqrt((_DEGREES_OF_FREEDOM * scales**2 + own**2) / (_DEGREES_OF_FREEDOM + 1))
        scales = scales * self.sizes
        scales[grid.starts] = np.maximum(scales[grid.starts], 1.0)
        scales[~grid.counted] = np.inf
        return scales

    def _solved(
        self,
        grid: Grid,
        y: np.ndarray,
        scales: np.ndarray,
        tolerance: float,
        random: np.random.Generator | None = None,
    ) -> np.ndarray:
        """`y` with the likeliest gaps. Aiming at random innovations, not at 0, gives a draw."""
        if not len(gaps := grid.gaps):
            return y
        precision, weights = np.linalg.inv(self.covariance), 1 / scales

        def gradient(standard: np.ndarray) -> np.ndarray:
            return gaps.of(self._transposed((standard @ precision) * weights))

        aim: np.ndarray | float = 0.0
        if random is not None:
            aim = random.standard_normal(y.shape) @ np.linalg.cholesky(self.covariance).T
        move = conjugate_gradients(
            lambda unknowns: gradient(self.innovations(gaps.spread(unknowns)) * weights),
            gradient(aim - self.innovations(y) * weights),
            banded_inverse(self._bands(gaps, weights**2, precision)),
            tolerance,
        )
        return y + gaps.spread(move)

    def _bands(self, gaps: Gaps, weights: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """The system for each series alone, with the seasonal lags only on its diagonal."""
        taps = np.zeros((_SHORT + 1, len(self.mean)))
        short = self.lags <= _SHORT
        taps[0], taps[self.lags[short]] = 1, -self.own[short]
        weights = np.pad(weights * precision.diagonal(), ((0, _SHORT), (0, 0)))
        steps, series = gaps.lines, gaps.features
        later = [weights[steps + k, series] for k in range(_SHORT + 1)]
        bands = np.zeros((_SHORT + 1, len(gaps)))
        for band in range(min(_SHORT + 1, len(gaps))):
            here = slice(len(gaps) - band)
            apart = np.where(series[band:] == series[here], steps[band:] - steps[here], _SHORT + 1)
            for k in range(_SHORT + 1):
                product = taps[k, series[here]] * taps[np.maximum(k - apart, 0), series[here]]
                bands[band, here] += (apart <= k) * product * later[k][here]
        bands[0] += later[0] * (1e-9 + 0.3 * (self.own[~short] ** 2).sum(axis=0))[series]
        return bands

    @classmethod
    def learned(
        cls, block: Block, periods: list[float], tick: Callable[[], None]
    ) -> "Autoregression":
        """`block.completed` is a first guess at the gaps."""
        blank = cls._blank(block, periods)
        grid = blank._grid(block)
        first = blank._regressed(grid, grid.values, blank._scales(grid, None))
        return first.relearned(block, _ROUNDS, tick)

    def relearned(self, block: Block, rounds: int, tick: Callable[[], None]) -> "Autoregression":
        model, grid, random = self, self._grid(block), np.random.default_rng(0)
        y = grid.values
        for _ in range(rounds):
            tick()
            y = model._solved(grid, y, model._scales(grid, y), _TOLERANCES[0], random)
            model = model._regressed(grid, y, model._scales(grid, y))
        return model

    def _grid(self, block: Block) -> Grid:
        return Grid.of(block._replace(completed=block.completed - self.mean), self.lags.max())

    @classmethod
    def _blank(cls, block: Block, periods: list[float]) -> "Autoregression":
        (steps, count), groups = block.values.shape, block.places.groups
        run = steps if groups is None else np.median(np.unique(groups, return_counts=True)[1])
        cycles = [round(period) for period in periods if period <= min(run / 3, _LONGEST_LAG)]
        lags = {*range(1, _SHORT + 1), *(lag for lag in (4, 6, 9) if lag < run / 20)}
        for period in cycles:
            lags |= {period - 1, period + 2}
            lags |= {
                k * period + i
                for k in (1, 2, 3)
                for i in (0, 1)
                if k * period <= min(run / 3, _LONGEST_LAG)
            }
        shared = [1, 2, *cycles[:1], *(it + 1 for it in cycles[:1])]
        shared = list(dict.fromkeys(shared))[
            : min(_MOST_SHARED, steps // 10) // count * (count > 1)
        ]
        mean = (block.completed * block.seen).sum(axis=0) / np.maximum(block.seen.sum(axis=0), 1)
        return cls(
            lags=np.array(sorted(lags)),
            own=np.zeros((len(lags), count)),
            shared_lags=np.array(shared, int),
            shared=np.zeros((len(shared), count, count)),
            mean=mean,
            sizes=np.ones(count),
            covariance=np.eye(count),
        )

    def _regressed(self, grid: Grid, y: np.ndarray, scales: np.ndarray) -> "Autoregression":
        """Weighted ridge regression of each series on its lags, and what that leaves."""
        count, longest = y.shape[1], self.lags.max()
        steps = grid.rows[
            grid.rows - grid.starts[np.searchsorted(grid.starts, grid.rows) - 1] > _RUN_IN + 1
        ]
        steps = steps if len(steps) else grid.rows
        past = np.pad(y, ((longest, 0), (0, 0)))
        others = past[longest + steps[:, None] - self.shared_lags].reshape(len(steps), -1)
        own, shared = np.empty_like(self.own), np.empty_like(self.shared)
        for j in range(count):
            # Calm stretches count for more, but not so much that the model would forget the rest.
            root = (scales[steps, j, None] * self.sizes[j]) ** -0.5
            regressors = np.hstack([past[longest + steps[:, None] - self.lags, j], others]) * root
            gram = regressors.T @ regressors
            ridge = np.repeat(_RIDGES, [len(self.lags), others.shape[1]])
            ridge[len(self.lags) + j :: count] = 1e12 * (1 + gram.max())  # It has its own past.
            found = np.linalg.solve(
                gram + np.diag(ridge), regressors.T @ (y[steps, j] * root[:, 0])
            )
            own[:, j], shared[:, :, j] = found[: len(own)], found[len(own) :].reshape(-1, count)
        model = replace(self, own=own, shared=shared)
        sizes = abs(model.innovations(y)[steps]).mean(axis=0) + 1e-9
        model = replace(model, sizes=sizes)
        standard = (model.innovations(y) / model._scales(grid, y))[steps]
        covariance = standard.T @ standard / len(steps)
        shrink = 0.3 * count / (count + len(steps))
        covariance = (1 - shrink) * covariance + np.diag(shrink * covariance.diagonal() + 1e-9)
        return replace(model, covariance=covariance)
