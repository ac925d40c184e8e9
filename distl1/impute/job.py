"""A fill whose arguments are checked: learn the model, fill the blocks, write and report."""

import contextlib
import logging
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

from distl1.core.errors import InputError, warn
from distl1.core.geometry import Geometry
from distl1.core.options.checks import conform
from distl1.core.options.filling import FillOptions
from distl1.core.panels import SIDES, Side
from distl1.core.records import Excerpt, Progress, Snapshot
from distl1.display.watching import Report, progress_reporter
from distl1.execution import open_engine
from distl1.execution.engine import PanelEngine
from distl1.execution.pool import check_cancel
from distl1.execution.resources import Resources
from distl1.impute import on_demand
from distl1.impute.arrangement import Arrangement
from distl1.impute.learned import Learned, as_stored, check_saving, write_model
from distl1.impute.model import preparing
from distl1.impute.model.blocks import Filler, fill_panel
from distl1.impute.model.preparing import FILLING, Preparation
from distl1.impute.schema import Schema, matched, plain_schema, schema_of
from distl1.impute.unfinished import UnfinishedFill
from distl1.io import writers
from distl1.io.inputs.source import Source
from distl1.io.summary import describe_input
from distl1.kernels import tasks
from distl1.legacy.fills import upgraded_snapshot
from distl1.storage import locations

log = logging.getLogger("distl1")

_CLEARLY_WORSE = 1.1
_MOST_FEATURES = 4096  # of a second model, whose lines are the samples


class Wanted(NamedTuple):
    """One result of a job: the best fill, a quantile or a draw."""

    output: locations.Location | None = None
    quantile: float | None = None
    draw: int | None = None


def a_draw(seed: int, output: locations.Location | None) -> Wanted:
    return Wanted(output, draw=conform("the seed of a draw", seed, int, least=0))


def an_interval(
    level: float, low: locations.Location | None = None, high: locations.Location | None = None
) -> list[Wanted]:
    if not 0 < conform("the level of an interval", level, float) < 1:
        raise InputError(f"the level of an interval lies between 0 and 1, as 0.9 does, not {level}")
    return [Wanted(low, quantile=float(1 - level) / 2), Wanted(high, quantile=float(1 + level) / 2)]


class Filled(NamedTuple):
    matrix: Any  # the input's own, in NumPy or Dask
    labels: dict[int, Any]  # what fills the gaps of a table's categories


class Outcome(NamedTuple):
    results: list[Filled]  # none if they went to outputs
    summary: dict[str, Any]
    learned: Learned


class FillJob:
    def __init__(
        self,
        source: Source,
        model: FillOptions | Learned,
        wanted: Sequence[Wanted],
        *,
        is_series: bool = False,
        schema: Schema | None = None,
        reading: dict[str, Any] | None = None,
        report: locations.Location | None = None,
        save_model: locations.Location | None = None,
        format: str | None = None,
        resume: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Refuses what cannot be written before any work is done.

        `model` is one to apply, or the options to learn one with. All results have an output, or
        none has. A job without results only learns. A `schema` fixes the side of the lines too.
        """
        self._input, self._reading = source, dict(reading or {})
        if source.values.parts:  # Later data may have its gaps in other variables.
            self._reading["variable"] = [part.stored.variable for part in source.values.parts]
        self._side = schema.samples if schema else None
        self._given = model if isinstance(model, Learned) else None
        self._options = options = model.options if isinstance(model, Learned) else model
        self._wanted = [it._replace(output=_place(it.output)) for it in wanted]
        self._outputs = outputs = [str(it.output) for it in self._wanted if it.output]
        self._report, self._save_model = _place(report), _place(save_model)
        self._format, self._overwrite = format, overwrite
        self._work: UnfinishedFill | None = None
        if outputs:
            writers.check_like(source, outputs[0], overwrite=overwrite, format=format)
            self._work = UnfinishedFill(outputs[0], resume=resume, overwrite=overwrite)
        elif resume or format:
            raise InputError(f"{'resume' if resume else 'format'} needs an output")
        self._check_other_places()
        self._is_held = not outputs and source.access == "memory"
        if self._given:
            self._arranged = Arrangement(source, matched(self._given.schema, source), is_new=False)
        else:
            self._arranged = Arrangement(source, schema or schema_of(source, options, is_series))
            self._resume_release_0_2(is_series)
            self._arranged.model_options(options)

    def _check_other_places(self) -> None:
        """A stopped job may have written these already, as the first output is written last."""
        written = [*self._outputs, *filter(None, [self._save_model])]
        earlier = self._work.earlier_job.get("the other outputs") if self._work else None
        self._may_replace = self._overwrite or earlier == list(map(locations.redact, written[1:]))
        for number, place in enumerate(written):
            aside = [self._work.folder] if self._work and number else []
            if any(locations.overlaps(place, other) for other in (*written[:number], *aside)):
                raise InputError(f"{locations.redact(place)} is named twice: give each its place")
        for output in self._outputs[1:]:
            writers.check_like(
                self._input, output, overwrite=self._may_replace, format=self._format
            )
        if self._save_model:
            locations.refuse_overlap(self._save_model, self._input.locations)
            check_saving(self._save_model, self._may_replace)
        if self._report:
            from distl1.display.report import check_report  # It needs Matplotlib.

            check_report(self._report, [*self._input.locations, *written], self._overwrite)

    def _resume_release_0_2(self, is_series: bool) -> None:
        """Its model is of the matrix as it was read. If that needs sorting, start again."""
        if not (self._work and self._work.is_of_release_0_2(self._job(""))):
            return
        with contextlib.suppress(InputError):
            schema = plain_schema(self._input, self._options, is_series)
            if (plain := Arrangement(self._input, schema)).is_plain:
                self._arranged = plain
                return
        self._work.start_again()

    def run(
        self,
        resources: Resources,
        progress: Report | bool | None,
        cancel: threading.Event | None,
        others: Sequence[Outcome] = (),
    ) -> Outcome:
        """`others` are those of the source's other groups of variables, which outputs get too."""
        with contextlib.ExitStack() as stack:
            tell = stack.enter_context(progress_reporter(progress)) or (lambda _: None)
            if self._work:
                stack.enter_context(self._work.claimed())
            with self._engine(resources, tell, cancel) as engine:
                learned, filler, facts, excerpt = self._model(engine, _rounds(tell, cancel))
                if self._wanted:
                    tell(FILLING)
                results = [
                    self._fill(engine, filler, number) for number in range(len(self._wanted))
                ]
            if self._outputs:
                tell(Progress(phase="write", iteration=0, objective=None))
                self._write(learned, results, others)
        summary = self._summary(facts)
        self._write_report(summary, excerpt)
        return Outcome([] if self._outputs else results, summary, learned)

    def _engine(
        self, resources: Resources, tell: Callable[[Progress], Any], cancel: threading.Event | None
    ) -> contextlib.AbstractContextManager[PanelEngine]:
        source, folder = self._arranged.source, self._work.folder if self._work else None
        task = partial(_task_bytes, source.shape, self._arranged.geometry)
        driver = partial(_driver_bytes, self._is_held * source.dtype.itemsize)
        return open_engine(
            source,
            resources.plan(source, 1, task, driver, folder, cancel),
            client=resources.client,
            progress=tell,
            cancel=cancel,
            keep_as=resources.staging_for(folder),
        )

    def _model(
        self, engine: PanelEngine, report: Callable[[str], None]
    ) -> tuple[Learned, Filler, dict[str, Any], Excerpt | None]:
        """What is known, the filler for this data, the facts on it, and the sample behind them."""
        fingerprint, given = cache(engine.fingerprint), self._given
        if given:
            is_own = given.own_filler is not None and given.fingerprint == fingerprint()
            if filler := given.own_filler if is_own else given.filler:
                if self._work and not self._work.earlier_work(job := self._job(fingerprint())):
                    self._work.keep(job, Snapshot(FILLING, {}, {}))
                filler = filler.for_lines(engine.shape[SIDES.index(filler.side)])
                return given, filler, _facts_on_other_data(engine, filler, given.facts), None
            warn(
                "a model of a few large samples holds only for its own data: "
                "a new one is learned from this data, with the same options"
            )
        if self._work and (earlier := self._work.earlier_work(self._job(fingerprint()))):
            prepared = Preparation.from_snapshot(upgraded_snapshot(earlier))
        else:
            prepared = self._prepare(engine, report, self._side)
            if self._work:
                self._work.keep(self._job(fingerprint()), prepared.to_snapshot())
        schema, filler = self._arranged.schema, prepared.filler
        learned = Learned(
            options=self._options,
            reading=self._reading,
            schema=schema,
            facts={name: fact for name, fact in prepared.facts.items() if name != "warnings"},
            filler=filler,
        )
        if filler.side != schema.samples and (self._save_model or not self._wanted):
            learned = replace(learned, filler=None, own_filler=filler, fingerprint=fingerprint())
            if filler.shape[0] <= _MOST_FEATURES:
                onward = self._prepare(engine, report, schema.samples).filler
                learned = replace(learned, filler=onward if onward.side == schema.samples else None)
        return given or learned, filler, prepared.facts, prepared.excerpt

    def _prepare(
        self, engine: PanelEngine, report: Callable[[str], None], side: Side | None
    ) -> Preparation:
        options = self._arranged.model_options(self._options)
        found = preparing.prepare(
            engine, self._arranged.geometry, options, report=report, side=side
        )
        return replace(found, filler=as_stored(found.filler))

    def _job(self, fingerprint: str) -> dict[str, Any]:
        """All that must be the same for a stopped job's model and blocks to be of use."""
        first, *others = self._wanted
        job = self._options.given() | {"repair": self._options.repair, "the data": fingerprint}
        places = [*self._outputs[1:], *filter(None, [self._save_model])]
        more = {
            "the model": self._given and self._given.digest(),
            "draw": first.draw,
            "interval": [it.quantile for it in (first, *others) if it.quantile] or None,
            "the other outputs": list(map(locations.redact, places)) or None,
        }
        return job | {name: value for name, value in more.items() if value is not None}

    def _fill(self, engine: PanelEngine, filler: Filler, number: int) -> Filled:
        """In memory if the input is and there is no output, and else lazy."""
        arranged, wanted, is_sorted = self._arranged, self._wanted[number], True
        changes: dict[str, Any] = {} if wanted.draw is None else {"draw": wanted.draw}
        if wanted.quantile is not None:
            changes = {"quantile": wanted.quantile, "repair": False}
        filler, source = replace(filler, **changes), arranged.source
        if self._work or self._is_held:
            kept = self._work.blocks(number) if self._work else None
            options = None, filler, arranged.geometry, kept
            found = engine.map_overlap(filler.side, fill_panel, filler.margin, *options)
            if kept:
                order = arranged.rows if filler.side == "rows" else None
                matrix = on_demand.from_stored(filler, source.dtype, kept.get, order)
                is_sorted = order is None
            else:
                matrix = found.values.T if filler.side == "rows" else found.values
        else:
            matrix = on_demand.on_demand(filler, source, arranged.geometry)
        labels = {} if wanted.quantile else arranged.labels(matrix, is_sorted=is_sorted)
        return Filled(arranged.restored(matrix, is_sorted=is_sorted), labels)

    def _write(self, learned: Learned, results: list[Filled], others: Sequence[Outcome]) -> None:
        if self._save_model:
            write_model(learned, self._save_model, self._may_replace)
        for number, (matrix, labels) in reversed(list(enumerate(results))):
            writers.write_like(
                self._input,
                matrix,
                self._outputs[number],
                overwrite=self._may_replace if number else self._overwrite,
                format=self._format,
                beside=[other.results[number].matrix for other in others],
                labels=labels or None,
                bounds=self._options.bounds,
            )

    def _summary(self, facts: dict[str, Any]) -> dict[str, Any]:
        facts = dict(facts)
        notes = [
            text if column is None else f"column {self._arranged.column_name(column)!r}: {text}"
            for column, text in facts.pop("warnings", None) or ()
        ]
        facts["gaps"] -= self._arranged.gaps_passed_through
        summary = describe_input(self._input, self._outputs[0] if self._outputs else None)
        summary |= self._arranged.schema.facts() | {"repair": self._options.repair} | facts
        if not self._given:  # Applying a model does not repeat what learning it has said.
            notes += _worse_than_others(summary)
        if not self._side:  # Whoever fixes the side deals with that.
            notes += _left_empty(summary, self._options)
        for note in notes:
            warn(note)
        return summary

    def _write_report(self, summary: dict[str, Any], excerpt: Excerpt | None) -> None:
        if self._report is not None:
            from distl1.display.report import fill_page, write_page

            layout = self._input.layout
            excerpt, layout = self._arranged.shown(excerpt) if excerpt else (None, layout)
            write_page(
                self._report, fill_page(summary, excerpt, layout, self._arranged.schema.time)
            )


def _place(location: locations.Location | None) -> str | None:
    return None if location is None else locations.normalise(location)


def _facts_on_other_data(
    engine: PanelEngine, filler: Filler, own: dict[str, Any]
) -> dict[str, Any]:
    counts = engine.map(filler.side, tasks.count, None, None).observed
    fills_all = filler.fills_empty_lines or filler.time == filler.side
    facts = {name: fact for name, fact in own.items() if not name.startswith("outliers")}
    return facts | {
        "gaps": math.prod(engine.shape) - int(counts.sum()),
        f"{filler.side}_left_empty": 0 if fills_all else int((counts == 0).sum()),
    }


def _task_bytes(shape: tuple[int, int], geometry: Geometry, *_panel: int) -> int:
    return preparing.fill_task_bytes(shape, geometry)


def _driver_bytes(result_itemsize: int, shape: tuple[int, int], _rank: int) -> int:
    """A result in memory is there twice while its parts are joined."""
    return max(preparing.learning_bytes(shape), 2 * result_itemsize * shape[0] * shape[1])


def _rounds(tell: Report, cancel: threading.Event | None) -> Callable[[str], None]:
    count = 0

    def report(detail: str) -> None:
        nonlocal count
        count += 1
        check_cancel(cancel)
        tell(Progress(phase="learn", iteration=count, objective=None, detail=detail))

    return report


def _worse_than_others(summary: dict[str, Any]) -> list[str]:
    if errors := summary["held_out"]:
        listed = ", ".join(f"{name} {error:.4g}" for name, error in errors.items())
        log.info("mean absolute error on hidden entries: %s", listed)
        best = min(errors, key=errors.get)
        if errors["fill"] > _CLEARLY_WORSE * errors[best] > 0 and summary["held_out_entries"] > 100:
            return [f"on hidden entries the {best} predicts better than the model: {listed}"]
    return []


def _left_empty(summary: dict[str, Any], options: FillOptions) -> list[str]:
    counts = zip(SIDES, (summary[f"{s}_left_empty"] for s in SIDES), summary["shape"], strict=True)
    if empty := [f"{count} of {size} {side}" for side, count, size in counts if count]:
        where = " within the bounds" if options.bounds else ""
        return [f"{' and '.join(empty)} have nothing observed{where}: their gaps stay NaN"]
    return []
