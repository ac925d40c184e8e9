"""Filling a dataset: one job for each group of variables that share their dimensions."""

from dataclasses import replace
from typing import Any

from distl1.impute.job import FillJob
from distl1.io.inputs.geometry import sides_by_name
from distl1.io.inputs.source import Source
from distl1.io.readers import open_source

_WITHOUT_OUTPUT = {"output": None, "format": None, "report": None, "resume": False}


def open_to_fill(
    X: Any, mask: Any, output: Any, format: str | None, bounds: Any, **read_options: Any
) -> Source:
    """The input of a fill, with as many of its variables as the output has room for."""
    return open_source(X, mask, **read_options)


class VariablesJob:
    """A `FillJob` that first fills the source's `others`, and writes them along with it."""

    def __init__(self, source: Source, settings: Any, **options: Any) -> None:
        self._job = FillJob(source, settings, **options)
        self._others = [
            FillJob(other, _settings_for(other, settings), **options | _WITHOUT_OUTPUT)
            for other in source.others
        ]

    def run(self, resources: Any, progress: Any, cancel: Any) -> tuple[Any, dict[str, Any]]:
        """As `FillJob.run`. With `others`, it gives a list with a matrix for each group."""
        done = [job.run(resources, progress, cancel) for job in self._others]
        beside = [matrix for matrix, _ in done]
        filled, summary = self._job.run(resources, progress, cancel, beside)
        if not done:
            return filled, summary
        summary |= {"other_variables": [facts["variable"] for _, facts in done]}
        return None if filled is None else [filled, *beside], summary


def _settings_for(source: Source, settings: Any) -> Any:
    """`time` may name a dimension that only the first group has."""
    has_it = isinstance(settings.time, str) and settings.time in sides_by_name(source.layout)
    return settings if has_it else replace(settings, time=None)
