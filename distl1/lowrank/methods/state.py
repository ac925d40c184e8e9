"""Where a fit stands between two iterations."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distl1.core.records import Progress
from distl1.lowrank.factors import Factors


@dataclass(frozen=True, kw_only=True)
class Residuals:
    """Three robust sizes of |residual|."""

    median: float = 0.0
    corrected: float = 0.0  # the median, without the share that any fit of this rank makes zero
    noise_bound: float = 0.0  # from the lower quartile, so it holds if most entries are outliers

    @property
    def noise(self) -> float:
        return min(self.corrected, self.noise_bound)


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How far the annealing has come."""

    scale: float = 0.0  # the median size of what there is to fit
    rate: float = 0.0  # a paced round shrinks eps and the penalties by exp(-rate)
    eps: float = 0.0  # residuals below this count squared
    weak_penalty: float = 0.0  # the nuclear-norm weight that a component must overcome to enter
    strong_penalty: float = 0.0  # and that on components far above eps
    background_factor: float = 1.0  # on the weak penalty, once one component proves dominant
    residuals: Residuals = field(default_factory=Residuals)
    singular: tuple[float, ...] = ()  # the fit's singular values
    misfit: float = 0.0  # the norm of what is left in lines that are mostly unexplained
    streak: int = 0  # iterations in this phase, or since eps last leapt
    first_round: int = 0  # the iterations before this annealing
    keeps_all: bool = False  # rejects no outliers, whatever the method
    bounded: bool = False  # the annealing without the method's bound is over


@dataclass(frozen=True, kw_only=True)
class State:
    phase: str  # what comes next: start, anneal, sweep or done
    factors: Factors
    schedule: Schedule = field(default_factory=Schedule)
    probes: np.ndarray | None = None  # of the power iterations, on the short side
    previous: Factors | None = None  # the round before, while there is momentum
    history: tuple[float, ...] = ()
    phases: tuple[str, ...] = ()
    first_attempt: "State | None" = None  # where the first annealing ended, during a restart

    def after(self, objective: np.ndarray, **changes: Any) -> "State":
        """The state once an iteration of the current phase has ended on these line objectives."""
        total = min(float(objective.sum()), np.finfo(float).max.item())
        history, phases = (*self.history, total), (*self.phases, self.phase)
        return replace(self, history=history, phases=phases, **changes)

    @property
    def progress(self) -> Progress:
        if not self.history:
            return Progress(phase="start", iteration=0, objective=None)
        iteration = len(self.history)
        return Progress(phase=self.phases[-1], iteration=iteration, objective=self.history[-1])
