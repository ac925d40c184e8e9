"""Filling a dataset: one job for each group of variables that share their dimensions."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from distl1.core.errors import InputError
from distl1.core.options import ReadOptions
from distl1.core.options.filling import FillOptions
from distl1.impute.job import FillJob, Outcome, Wanted
from distl1.impute.learned import Learned
from distl1.io import writers
from distl1.io.inputs.geometry import sides_by_name
from distl1.io.inputs.source import Source
from distl1.io.inputs.variables import variables_of
from distl1.io.readers import open_with
from distl1.io.readers.variables import groups_to_fill, with_samples
from distl1.storage import locations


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
    """A `FillJob` that first fills the source's `others`, and writes them along with it."""

    def __init__(
        self, source: Source, model: FillOptions | Learned, wanted: Sequence[Wanted], **options: Any
    ) -> None:
        self._others = []
        for other in source.others:
            if isinstance(model, Learned) or options.get("save_model") or not wanted:
                raise InputError(
                    "a model is of variables that share their dimensions: name those in variable"
                )
            held = [it._replace(output=None) for it in wanted]
            self._others.append(FillJob(other, _options_for(other, model), held))
        self._job = FillJob(source, model, wanted, **options)

    def run(self, resources: Any, progress: Any, cancel: Any) -> Outcome:
        """As `FillJob.run`. With `others`, each result has a list with a matrix for each group."""
        done = [job.run(resources, progress, cancel) for job in self._others]
        results, summary, learned = self._job.run(resources, progress, cancel, done)
        if done:
            summary |= {"other_variables": [other.summary["variable"] for other in done]}
            results = [
                first._replace(matrix=[first.matrix, *(it.results[number].matrix for it in done)])
                for number, first in enumerate(results)
            ]
        return Outcome(results, summary, learned)


def _options_for(source: Source, options: FillOptions) -> FillOptions:
    """`time` may name a dimension that only the first group has, and so may what depends on it."""
    if isinstance(options.time, str) and options.time in sides_by_name(source.layout):
        return options
    timeless = replace(options, time=None, by=None, season="auto", max_gap=None)
    return replace(options, time=None, by=None) if source.layout.time_dim else timeless
