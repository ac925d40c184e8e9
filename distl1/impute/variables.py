"""Filling a dataset: one job for each group of variables that share their dimensions."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distl1.core.errors import InputError, InputWarning
from distl1.core.options import ReadOptions
from distl1.core.options.filling import FillOptions
from distl1.execution.resources import Resources
from distl1.impute.job import Filled, FillJob, Outcome, Wanted
from distl1.impute.learned import Learned
from distl1.io import writers
from distl1.io.inputs.geometry import sides_by_name
from distl1.io.inputs.source import Source
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.inputs.variables import split, variables_of
from distl1.io.readers import open_source, open_with
from distl1.io.readers.variables import excerpts, groups_to_fill, joined, with_samples
from distl1.storage import atomic, locations

_TRIAL_ENTRIES = 2**18  # of all the variables together
_MOST_HIDDEN = 0.2  # of the observed entries
_CLEAR_GAIN = 0.95


def open_to_fill(
    X: Any, mask: Any, output: Any, format: str | None, bounds: Any, **read_options: Any
) -> Source:
    """The input of a fill, with as many of its variables as the output has room for."""
    options = ReadOptions.checked(read_options)
    has_room = output is None or writers.holds_several(locations.normalise(output), format)
    apart = not has_room or mask is not None or bounds is not None or bool(options.mask_variable)
    source = open_with(
        X, mask, options, groups=partial(groups_to_fill, options=options, apart=apart)
    )
    if source.others and not has_room:
        names = ", ".join(str(stored.variable) for stored in variables_of(source))
        raise InputError(
            f"the output holds one array, so choose a variable with --variable: {names}"
        )
    if source.mask or "sample_dim" in (source.origin or options.given()):
        return source
    return replace(source, values=with_samples(source.values))


class VariablesJob:
    """A `FillJob` for a source that may be several variables. They all go to the same outputs."""

    def __init__(
        self, source: Source, model: FillOptions | Learned, wanted: Sequence[Wanted], **options: Any
    ) -> None:
        self._source, self._model, self._wanted, self._options = source, model, wanted, options
        self._is_one_job = not (source.others or _is_stack(source))
        if self._is_one_job:
            self._job = FillJob(source, self._options_for(source), wanted, **options)
            return
        if isinstance(model, Learned) or options.get("save_model") or not wanted:
            names = ", ".join(str(stored.variable) for stored in variables_of(source))
            raise InputError(f"a model is of one grid: choose it with --variable from {names}")
        # These jobs only refuse and warn, as it is not yet known which variables go together.
        FillJob(source, self._options_for(source), wanted, **options)
        for other in source.others:
            FillJob(other, self._options_for(other), [Wanted()])

    def run(self, resources: Resources, progress: Any, cancel: Any) -> Outcome:
        """As `FillJob.run`. For several variables, a result's matrix is a list of `Filled`."""
        if self._is_one_job:
            return self._job.run(resources, progress, cancel)
        given = replace(self._source, others=()), *self._source.others
        first, *others = (it for group in given for it in self._regrouped(group, resources, cancel))
        source = replace(first, others=tuple(others), origin=self._source.origin)
        with _scratch_beside(self._wanted[0].output) as scratch:
            done = [
                self._fill_aside(
                    other,
                    scratch and locations.join(scratch, str(number)),
                    resources,
                    progress,
                    cancel,
                )
                for number, other in enumerate(others)
            ]
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                job = FillJob(source, self._options_for(source), self._wanted, **self._options)
            results, summary, learned = job.run(resources, progress, cancel, done)
        for number, result in enumerate(results):
            matrices = [result.matrix, *(it.results[number].matrix for it in done)]
            results[number] = result._replace(matrix=split(source, matrices))
        if done:
            summary |= {"other_variables": [other.summary["variable"] for other in done]}
        return Outcome(results, summary, learned)

    def _fill_aside(self, source: Source, folder: str | None, *running: Any) -> Outcome:
        """With a folder, a job stages its input and fills on the cluster, as for an output."""
        files = [folder and locations.join(folder, f"{n}.npy") for n in range(len(self._wanted))]
        wanted = [it._replace(output=file) for it, file in zip(self._wanted, files, strict=True)]
        bare = replace(source.values, files=(), store=None, siblings=(), parts=(), variable=None)
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            job = FillJob(replace(source, values=bare), self._options_for(source), wanted)
        outcome = job.run(*running)
        if folder is None:
            return outcome
        stored = (replace(open_source(file).values, layout=source.layout) for file in files)
        return outcome._replace(results=[Filled(Source(it).lazy()[0], {}) for it in stored])

    def _regrouped(self, group: Source, resources: Resources, cancel: Any) -> list[Source]:
        """The stack if any variable gains by it, and after it each of the others by itself."""
        if not _is_stack(group):
            return [group]
        members, options = [part.stored for part in group.values.parts], self._options_for(group)
        gains = [False] * len(members)
        # Whole numbers and angles have no meaning in standard units.
        if not (options.discrete or getattr(self._model, "circular", None)):
            with contextlib.suppress(InputError):  # The excerpt may hold too little.
                gains = _gains_together(members, options, resources, cancel)
        alone = [Source(it) for it, gain in zip(members, gains, strict=True) if not gain]
        return [group] * any(gains) + alone

    def _options_for(self, group: Source) -> Any:
        """`time` and `circular` may name what only another group has."""
        options, layout = self._model, group.layout
        if isinstance(options, Learned):
            return options
        if isinstance(circles := options.circular, dict) and variables_of(group)[0].siblings:
            names = [str(it.layout.name) for it in variables_of(replace(group, others=()))]
            known = {str(it.layout.name) for it in variables_of(self._source)}
            own = {name: it for name, it in circles.items() if name in names or name not in known}
            if layout.kind != "table" and own.keys() <= known:
                options = replace(options, circular=next(iter(own.values()), None))
            else:
                options = replace(options, circular=own or None)
        is_first = layout.dims == self._source.layout.dims
        if is_first or (isinstance(options.time, str) and options.time in sides_by_name(layout)):
            return options
        timeless: dict[str, Any] = {} if layout.time_dim else {"season": "auto", "max_gap": None}
        return replace(options, time=None, by=None, **timeless)


def _is_stack(source: Source) -> bool:
    """Whether it is several grids in standard units, and no table of series."""
    return bool(source.values.parts) and source.layout.kind != "table"


@contextlib.contextmanager
def _scratch_beside(output: locations.Location | None) -> Iterator[str | None]:
    if output is None:
        yield None
        return
    parent, _, name = (place := locations.normalise(output)).rpartition("/")
    folder = locations.join(parent or "/", atomic.draft_name(name))
    try:
        yield (folder := locations.with_options(folder, locations.options_of(place)))
    finally:
        locations.remove(folder)


def _gains_together(
    members: list[StoredArray], options: FillOptions, resources: Resources, cancel: Any
) -> list[bool]:
    """For each variable, whether hidden entries of an excerpt are filled better with the others.

    One model for unrelated variables is up to twice as far off as a model for each. The hidden
    entries are each variable's own gaps, moved to other samples.
    """
    whole, gappy, hidden = excerpts(members, _TRIAL_ENTRIES // len(members)), [], []
    for stored in whole:
        values = np.moveaxis(stored.array, axis := _sample_axis(stored), 0)
        gaps = np.isnan(values)
        hide = np.roll(gaps, len(gaps) // 2, axis=0) & ~gaps
        counts = np.cumsum(hide.reshape(len(hide), -1).sum(axis=1))
        hide[1 + np.searchsorted(counts, _MOST_HIDDEN * (~gaps).sum()) :] = False
        hidden.append(hide := np.moveaxis(hide, 0, axis))
        gappy.append(replace(stored, array=np.where(hide, np.nan, stored.array)))

    def errors(stored: StoredArray) -> Iterator[np.ndarray]:
        job = FillJob(Source(stored), replace(options, repair=False, max_gap=None), [Wanted()])
        (result,), *_ = job.run(replace(resources, client=None, min_workers=None), False, cancel)
        for each in split(Source(stored), [result.matrix]):
            number = next(n for n, it in enumerate(gappy) if it is each.stored)
            yield abs(each.stored.layout.fold(each.matrix) - whole[number].array)[hidden[number]]

    gains = []
    with warnings.catch_warnings(action="ignore"):
        for stored, together in zip(gappy, errors(joined(gappy)), strict=True):
            (alone,) = errors(stored) if len(together) else (together,)
            saved = (_CLEAR_GAIN * alone - together)[~np.isnan(together + alone)]
            # A paired test: the mean saving must exceed its standard error twice over.
            gains.append(len(saved) > 4 and saved.mean() > 2 * saved.std() / len(saved) ** 0.5)
    return gains


def _sample_axis(stored: StoredArray) -> int:
    layout = stored.layout
    return layout.dims.index(layout.time_dim) if layout.time_dim else layout.sample_axis
