"""The state of a fit between two iterations, and its form in a checkpoint."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distl1.core.panels import SIDES, Side
from distl1.core.records import Progress, Snapshot
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.survey import Survey

# The names under which a checkpoint holds these, where they differ.
_STORED_AS = {"corrected": "typical", "noise_bound": "ceiling", "background_factor": "restraint"}


@dataclass(frozen=True, kw_only=True)
class Residuals:
    """Three robust scales of |r|."""

    median: float = 0.0
    corrected: float = 0.0  # the median, without the share that any fit of this rank makes zero
    noise_bound: float = 0.0  # from the lower quartile, so it holds if most entries are outliers

    @property
    def noise(self) -> float:
        return min(self.corrected, self.noise_bound)


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The annealing's current parameters."""

    scale: float = 0.0  # the median |x|, after the offsets are removed
    rate: float = 0.0  # a round without a jump multiplies eps and the penalties by exp(-rate)
    eps: float = 0.0  # the loss is quadratic below this residual, and absolute above it
    weak_penalty: float = 0.0  # the nuclear-norm weight that a component must overcome to enter
    strong_penalty: float = 0.0  # the nuclear-norm weight on components far above eps
    background_factor: float = 1.0  # multiplies the weak penalty if one component dominates
    residuals: Residuals = field(default_factory=Residuals)
    singular: tuple[float, ...] = ()  # the fit's singular values
    misfit: float = 0.0  # the norm of what is left in lines that are mostly unexplained
    streak: int = 0  # iterations in this phase, or since eps last jumped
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
        """The state after one more iteration, which ended with this objective for each line."""
        total = min(float(objective.sum()), np.finfo(float).max.item())
        history, phases = (*self.history, total), (*self.phases, self.phase)
        return replace(self, history=history, phases=phases, **changes)

    @property
    def progress(self) -> Progress:
        if not self.history:
            return Progress(phase="start", iteration=0, objective=None)
        iteration = len(self.history)
        return Progress(phase=self.phases[-1], iteration=iteration, objective=self.history[-1])


def to_snapshot(survey: Survey, state: State) -> Snapshot:
    first = state.first_attempt
    groups: dict[str, Any] = {
        "counts": survey.counts,
        "weights": survey.weights,
        "factors": state.factors,
        "extra": state.previous,
        "rival": first and first.factors,
    }
    arrays = {f"{name}_{side}": it[side] for name, it in groups.items() if it for side in SIDES}
    if state.probes is not None:
        arrays["extra_rows"] = state.probes  # One such array is probes; two are `previous`.
    notes = {
        "stride": survey.stride,
        "magnitude": survey.magnitude,
        "precision": survey.precision,
        "phase": state.phase,
        "schedule": _stored(state.schedule),
        "rival": first and _stored(first.schedule),
        "rival_phase": first and first.phase,
        "history": state.history,
        "phases": state.phases,
    }
    return Snapshot(progress=state.progress, arrays=arrays, notes=notes)


def from_snapshot(snapshot: Snapshot, centered: tuple[Side, ...]) -> tuple[Survey, State]:
    arrays, notes = snapshot.arrays, snapshot.notes

    def group(name: str) -> dict[Side, np.ndarray]:
        return {side: arrays[f"{name}_{side}"] for side in SIDES if f"{name}_{side}" in arrays}

    def factors(name: str) -> Factors:
        return Factors(rows=group(name)["rows"], columns=group(name)["columns"], centered=centered)

    survey = Survey(
        counts=group("counts"),
        weights=group("weights"),
        stride=notes["stride"],
        magnitude=notes["magnitude"],
        precision=notes["precision"],
    )
    first, extra = None, list(group("extra").values())
    if notes.get("rival"):
        schedule = _schedule(notes["rival"])
        first = State(phase=notes["rival_phase"], factors=factors("rival"), schedule=schedule)
    return survey, State(
        phase=notes["phase"],
        factors=factors("factors"),
        schedule=_schedule(notes["schedule"]),
        probes=extra[0] if len(extra) == 1 else None,
        previous=factors("extra") if len(extra) == 2 else None,
        history=tuple(notes["history"]),
        phases=tuple(notes["phases"]),
        first_attempt=first,
    )


def _stored(schedule: Schedule) -> dict[str, Any]:
    fields = vars(schedule) | vars(schedule.residuals)
    del fields["residuals"]
    return {_STORED_AS.get(name, name): value for name, value in fields.items()}


def _schedule(stored: dict[str, Any]) -> Schedule:
    def known(record: type) -> dict[str, Any]:
        names = {name: _STORED_AS.get(name, name) for name in record.__annotations__}
        return {name: stored[key] for name, key in names.items() if key in stored}

    fields: dict[str, Any] = known(Schedule) | {"singular": tuple(stored["singular"])}
    return Schedule(**fields, residuals=Residuals(**known(Residuals)))
