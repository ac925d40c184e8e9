"""A survey and a state as the arrays and notes of a checkpoint, and back."""

from typing import Any

import numpy as np

from distl1.core.panels import SIDES, Side
from distl1.core.records import Snapshot
from distl1.lowrank.factors import Factors
from distl1.lowrank.methods.state import Residuals, Schedule, State
from distl1.lowrank.methods.survey import Survey

# The names under which a checkpoint holds these, where they differ.
_STORED_AS = {"corrected": "typical", "noise_bound": "ceiling", "background_factor": "restraint"}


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
