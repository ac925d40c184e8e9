"""Where a fit stands between two iterations, and its form in a checkpoint."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distl1.methods.problem import Factors, Survey
from distl1.panels import SIDES, Side
from distl1.records import Progress, Snapshot


class Schedule(NamedTuple):
    scale: float = 0.0  # the typical size of what there is to fit
    rate: float = 0.0  # a paced round shrinks eps and the penalties by exp(-rate)
    eps: float = 0.0  # residuals below this count squared
    weak_penalty: float = 0.0  # the nuclear-norm weight that a component must overcome to enter
    strong_penalty: float = 0.0  # and that on components far above eps
    median: float = 0.0  # of |residual|
    typical: float = 0.0  # likewise, beyond the residuals that any fit makes zero
    ceiling: float = 0.0  # a bound on the noise, for when the median residual is an outlier's
    streak: int = 0  # iterations in this phase, or since eps last leapt
    singular: tuple[float, ...] = ()
    restraint: float = 1.0  # what the weak penalty is raised by if one component dominates
    keeps_all: bool = False  # sets nothing aside, though the method is `robust`
    first_round: int = 0  # the iterations before this annealing


@dataclass(frozen=True)
class State:
    phase: str  # what comes next: start, anneal, sweep or done
    factors: Factors
    schedule: Schedule = field(default_factory=Schedule)
    extra: Factors = field(default_factory=dict)  # probes at the start, then the previous factors
    history: tuple[float, ...] = ()
    phases: tuple[str, ...] = ()
    rival: "State | None" = None  # where a first annealing ended, during a second

    def after(self, objective: np.ndarray, **changes: Any) -> "State":
        """The state once an iteration of the current phase has ended on these line objectives."""
        total = min(float(objective.sum()), np.finfo(float).max.item())
        history, phases = (*self.history, total), (*self.phases, self.phase)
        return replace(self, history=history, phases=phases, **changes)

    @property
    def progress(self) -> Progress:
        if not self.history:
            return Progress("start", 0, None)
        return Progress(self.phases[-1], len(self.history), self.history[-1])


def to_snapshot(survey: Survey, state: State) -> Snapshot:
    groups = {
        "counts": survey.counts,
        "weights": survey.weights,
        "factors": state.factors,
        "extra": state.extra,
        "rival": state.rival.factors if state.rival else {},
    }
    arrays = {f"{name}_{side}": group[side] for name, group in groups.items() for side in group}
    notes = {
        "stride": survey.stride,
        "magnitude": survey.magnitude,
        "precision": survey.precision,
        "phase": state.phase,
        "schedule": state.schedule._asdict(),
        "rival": state.rival and state.rival.schedule._asdict(),
        "rival_phase": state.rival and state.rival.phase,
        "history": state.history,
        "phases": state.phases,
    }
    return Snapshot(state.progress, arrays, notes)


def from_snapshot(snapshot: Snapshot) -> tuple[Survey, State]:
    arrays, notes = snapshot.arrays, snapshot.notes

    def group(name: str) -> dict[Side, np.ndarray]:
        return {side: arrays[f"{name}_{side}"] for side in SIDES if f"{name}_{side}" in arrays}

    def schedule(name: str) -> Schedule:
        return Schedule(**notes[name] | {"singular": tuple(notes[name]["singular"])})

    survey = Survey(
        group("counts"), group("weights"), notes["stride"], notes["magnitude"], notes["precision"]
    )
    rival = None
    if notes.get("rival"):
        rival = State(notes["rival_phase"], group("rival"), schedule("rival"))
    history, phases = tuple(notes["history"]), tuple(notes["phases"])
    return survey, State(
        notes["phase"],
        group("factors"),
        schedule("schedule"),
        group("extra"),
        history,
        phases,
        rival,
    )
