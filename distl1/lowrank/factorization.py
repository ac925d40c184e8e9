"""`Factorization`, the result of a fit, and `load`."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from distl1.core.errors import InputError, storage_errors
from distl1.core.options import ReadOptions
from distl1.core.options.checks import conform
from distl1.core.panels import Side
from distl1.display.fit_data import FitData
from distl1.display.summary import html
from distl1.lowrank import views
from distl1.lowrank.inputs import input_locations, reopen_input, with_storage_options
from distl1.lowrank.output import claim
from distl1.lowrank.result_store import read_header, read_result
from distl1.lowrank.summary import describe_fit
from distl1.storage import locations

if TYPE_CHECKING:
    from dask.array import Array

    from distl1.io.inputs.layout import Layout
    from distl1.io.inputs.source import Source
    from distl1.lowrank.result_store import Job
    from distl1.lowrank.solution import Solution

_LINES_AT_ONCE = 2**17


class Factorization:
    """X ~ U @ V.T, plus the offset. `factorize` and `load` make it.

    The views are lazy Dask arrays in the input's own shape, with NaN in the rows and columns where
    nothing was observed. With `labelled=True`, they are the DataArray or DataFrame that it was.

    Attributes
    ----------
    U, V, offset
        d x rank and n x rank; one number for each centred row or column, or None. With
        `center="both"`, `offset` is the pair of both. A large factor is read on first use, as are
        its lines' scores and counts.
    objective, converged, history, phases
        sum |W * (X - fit)|, whether it settled, and the objective and phase of each iteration.
    rank, ridge, rank_curve, settings
        The model, the trials behind `rank="auto"`, and what was asked for.
    row_scores, column_scores, row_counts, column_counts
        Each line's weighted mean |residual| and its number of observed entries.
    outlier_threshold
        The default for `outliers`, in the units of X: with `scale`, one for each scaled line.
    shape, dtype, layout
        (d, n), the type of the views, and the input's own shape and labels.
    """

    def __init__(
        self,
        job: "Job",
        solution: "Solution",
        layout: "Layout",
        source: "Source | None",
        location: str | None,
    ) -> None:
        self._job, self._solution, self._source, self._location = job, solution, source, location
        self.settings, self.layout = job.settings, layout
        self.shape, self.dtype = job.shape, np.dtype(job.dtype)
        self.rank = solution.factors.rank
        self.ridge, self.rank_curve = solution.ridge, solution.rank_curve
        self.objective, self.converged = solution.objective, solution.converged
        self.history, self.phases = solution.history, solution.phases
        units = solution.scaling.units if solution.scaling else 1.0
        self.outlier_threshold: Any = solution.outlier_threshold * units

    @cached_property
    def U(self) -> np.ndarray:
        return self._factor("rows")

    @cached_property
    def V(self) -> np.ndarray:
        return self._factor("columns")

    @cached_property
    def offset(self) -> Any:
        offsets = tuple(self._solution.factors.offsets.values())
        return offsets if len(offsets) == 2 else next(iter(offsets), None)

    @cached_property
    def row_counts(self) -> np.ndarray:
        return np.asarray(self._solution.row_counts)

    @cached_property
    def column_counts(self) -> np.ndarray:
        return np.asarray(self._solution.column_counts)

    @cached_property
    def row_scores(self) -> np.ndarray:
        return np.asarray(self._solution.row_scores)

    @cached_property
    def column_scores(self) -> np.ndarray:
        return np.asarray(self._solution.column_scores)

    @property
    def center(self) -> str | None:
        """The lines that have offsets, as asked for or as "auto" chose."""
        return self._solution.factors.center

    @property
    def scale(self) -> str | None:
        """The lines that were fitted in units of their own."""
        return self._solution.scaling.side if self._solution.scaling else None

    @property
    def held_out(self) -> dict[str, float]:
        """After an "auto", the mean absolute error of the fit and of others on hidden entries."""
        return dict(self._solution.held_out)

    @property
    def source(self) -> "Source":
        """The input. After `load` it is opened again on first use."""
        if self._source is None and self._job.origin is None and "update" in self.phases:
            raise InputError(
                "this needs the input, of which an updated fit keeps none: compare the new columns "
                "with reconstruct(), or pass all columns to load(path, source=...)"
            )
        if self._source is None:
            self._source = reopen_input(self._job, self._solution, self.layout)
        return self._source

    def reconstruct(self, *, labelled: bool = False) -> Any:
        """U @ V.T plus the offset. This view alone does not read the input."""
        return self._fold(self.matrix("reconstruction"), labelled)

    def impute(self, *, labelled: bool = False) -> Any:
        """X where it was observed, outliers included, and the reconstruction in its gaps."""
        return self._fold(self.matrix("imputed"), labelled)

    def repair(self, threshold: float | None = None, *, labelled: bool = False) -> Any:
        """X, with the reconstruction in its gaps and in place of its `outliers`."""
        return self._fold(self.matrix("repair", threshold), labelled)

    def predict(self, rows: Any, columns: Any) -> np.ndarray:
        """The reconstruction at single entries of the d x n matrix, given as index arrays.

        Parameters
        ----------
        rows, columns
            Positions from 0, which are broadcast against each other.

        Returns
        -------
        values
            In their shape. NaN where the row or the column has nothing observed.
        """
        return views.entries(self._solution, rows, columns)

    def residual(self, *, labelled: bool = False) -> Any:
        """X minus the reconstruction, and NaN where X is missing."""
        return self._fold(self.matrix("residual"), labelled)

    def outliers(self, threshold: float | None = None, *, labelled: bool = False) -> Any:
        """True where X was observed and |residual| > `threshold`, or else `outlier_threshold`.

        Without a `threshold`, a `contiguous` fit gives the patches that it set aside, and one under
        the squared loss adds the dead values.
        """
        return self._fold(self.matrix("outliers", threshold), labelled)

    def matrix(self, what: str, threshold: float | None = None) -> "Array":
        """The input, reconstruction, imputed, repair, residual or outliers, as d x n in Dask."""
        threshold = _checked_view(what, threshold)
        X: Any = None if what == "reconstruction" else self.source.lazy()[0]
        if what == "input":
            return X
        return views.lazy_view(
            what,
            self._solution,
            X,
            tiles=views.free_tiles(self.layout) if X is None else X.chunks,
            dtype=self.dtype,
            threshold=threshold,
        )

    def transform(
        self,
        new_columns: Any,
        mask: Any = None,
        *,
        return_offset: bool = False,
        client: Any = None,
        memory_limit: int | str | None = None,
        scratch: locations.Location | None = None,
        **read_options: Any,
    ) -> Any:
        """The coefficients of new columns on U, one row for each, under the fit's loss and bound.

        Parameters
        ----------
        new_columns, mask
            One sample, several arranged like the fitted input, or d x m, of any kind that
            `factorize` takes; and their weights.
        return_offset
            Also return their offsets, which are None unless the fit centres its columns.
        client, memory_limit, scratch
            As for `factorize`.
        **read_options
            Those of `distl1.read`.

        Returns
        -------
        coefficients
            m x rank, so that the columns are about `U @ coefficients.T`, plus the offset.
        """
        from distl1.execution.resources import Resources
        from distl1.lowrank import samples  # It imports Numba, which viewing a result never needs.

        resources = Resources.checked(client, memory_limit, scratch)
        source = samples.open_samples(new_columns, mask, self.layout, read_options)
        settings = replace(self.settings, rank=self.rank, center=None, scale=None, time=None)
        coefficients, offsets = samples.project(source, settings, solution_of(self), resources)
        return (coefficients, offsets) if return_offset else coefficients

    def update(
        self,
        new_columns: Any,
        mask: Any = None,
        *,
        half_life: float | None = None,
        client: Any = None,
        memory_limit: int | str | None = None,
        scratch: locations.Location | None = None,
        **read_options: Any,
    ) -> "Factorization":
        """A fit of the old and the new columns, from the new ones alone. This one stays as it is.

        Parameters
        ----------
        new_columns, mask
            As for `transform`.
        half_life
            Forget: a column counts half once so many more have come. By default all count alike.
        client, memory_limit, scratch
            As for `factorize`.
        **read_options
            Those of `distl1.read`.

        Returns
        -------
        Factorization
            With the new columns last. It holds no input, so of the views it has `reconstruct`.
        """
        from distl1.execution.resources import Resources
        from distl1.lowrank import samples, updating  # They import Numba.

        half_life = updating.check(self.settings, half_life)
        resources = Resources.checked(client, memory_limit, scratch)
        source = samples.open_samples(new_columns, mask, self.layout, read_options)
        earlier = self._job, solution_of(self), self.layout
        later = updating.updated(*earlier, source, resources, half_life)
        return Factorization(*later, source=None, location=None)

    def save(self, path: locations.Location, *, overwrite: bool = False) -> None:
        """Write the result store. It names the input, and holds no copy of it.

        Parameters
        ----------
        path
            A folder or a URL, for `distl1.load`.
        overwrite
            Replace an earlier result there.
        """
        location, inputs = locations.normalise(path), input_locations(self._job, self._source)
        if overwrite and self._location and locations.overlaps(location, self._location):
            self._solution = self._solution.loaded()  # Its factor may be in what is replaced.
        with claim(location, self._job, inputs, overwrite=overwrite) as store:
            store.finish(self._solution, self.layout)

    def export(
        self,
        path: locations.Location,
        what: str = "reconstruction",
        *,
        threshold: float | None = None,
        format: str | None = None,
        overwrite: bool = False,
        long: bool | None = None,
    ) -> None:
        """Stream a view, in the input's shape and labels, to Zarr, NetCDF, .npy, CSV or images.

        Parameters
        ----------
        path, format
            A file, a folder or a URL; and the format, if the name's ending does not tell.
        what
            "reconstruction", "imputed", "repair", "residual", "outliers" or "input".
        threshold
            For "outliers" and "repair", in place of `outlier_threshold`.
        overwrite
            Replace an earlier export. The input and the result are never replaced.
        long
            For the residual or the outliers of a sparse input: a table with a line for each entry,
            which is the default beyond 2^24 cells. .mtx and .npz always go entry by entry.
        """
        from distl1.io import writers
        from distl1.io.writers.entries import write_entries
        from distl1.lowrank import export

        location, threshold = locations.normalise(path), _checked_view(what, threshold)
        long = conform("long", long, bool | None)
        source = None if what == "reconstruction" else self.source
        locations.refuse_overlap(location, made_from(self))
        if by_entry := export.long_format(what, location, format, long, source):
            view = export.entry_view(what, self._solution, self.source, threshold)
            write_entries(view, location, by_entry, overwrite)
            return
        dtype = np.dtype(bool) if what == "outliers" else self.dtype
        numbers = export.computed_numbers(what, self._solution)
        writers.check_room(self.layout, location, format, dtype, numbers)
        export.warn_if_mostly_gaps(what, source)
        matrix = self.matrix(what, threshold)
        layout = self._layout_of(matrix)
        writers.write(matrix, layout, location, name=what, overwrite=overwrite, format=format)

    def summary(self) -> dict[str, Any]:
        """The facts that `distl1 info` prints, ready for JSON."""
        return describe_fit(self._job, self._solution, self.layout, self._location)

    @property
    def plot(self) -> Any:
        """Plots of the fit. They need the `plots` extra."""
        from distl1.display.plots import Plots  # It imports Matplotlib.

        return Plots(display_data(self))

    def _repr_html_(self) -> str | None:
        return html(display_data(self))

    def __repr__(self) -> str:
        return (
            f"<Factorization of {self.shape[0]} x {self.shape[1]}: rank {self.rank}, "
            f"{self.settings.method}, objective {self.objective:.7g}, "
            f"{'converged' if self.converged else 'not converged'}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle outlives the store or the scratch that a large factor is in."""
        return vars(self) | {"_solution": self._solution.loaded()}

    def _factor(self, side: Side) -> np.ndarray:
        """A piece at a time, or a large one would be in memory twice."""
        stored = self._solution.factors[side]
        factor = np.empty((stored.shape[1], self.rank))
        for start in range(0, len(factor), _LINES_AT_ONCE):
            lines = slice(start, start + _LINES_AT_ONCE)
            factor[lines] = stored[: self.rank, lines].T
        return factor

    def _fold(self, matrix: "Array", labelled: bool) -> Any:
        folded = self.layout.fold(matrix)
        return self._layout_of(matrix).label(folded) if labelled else folded

    def _layout_of(self, matrix: "Array") -> "Layout":
        """The outlier mask does not inherit the input's attributes, such as its units."""
        return replace(self.layout, attrs={}) if matrix.dtype == bool else self.layout


def _checked_view(what: str, threshold: float | None) -> float | None:
    conform("what", what, views.View)
    if threshold is None:
        return None
    if what not in ("outliers", "repair"):
        raise InputError(f"a threshold applies to 'outliers' and 'repair', not to {what!r}")
    return conform("threshold", threshold, float, least=0)


# What the rest of the package needs of a fit, kept off the class because that is public.


def made_from(fit: Factorization) -> list[str]:
    """The fit's store and its input, as far as that has been opened."""
    return [*input_locations(fit._job, fit._source), *filter(None, [fit._location])]


def display_data(fit: Factorization) -> FitData:
    return FitData(
        solution=fit._solution,
        settings=fit.settings,
        layout=fit.layout,
        summary=fit.summary(),
        low_rank=partial(views.low_rank, fit._solution),
        patches=partial(views.patches, fit._solution),
        open_input=lambda: fit.source,
    )


def solution_of(fit: Factorization) -> "Solution":
    return fit._solution.loaded()


def without_input(fit: Factorization) -> Factorization:
    """The fit as `load` would give it: it holds none of the data."""
    return Factorization(fit._job, fit._solution, fit.layout, source=None, location=fit._location)


def load(
    path: locations.Location,
    *,
    source: Any = None,
    mask: Any = None,
    storage_options: dict[str, Any] | None = None,
) -> Factorization:
    """Open a result store.

    Parameters
    ----------
    path
        The `output` of a fit, or where it was saved.
    source, mask
        The input, if it was in memory or has moved. Only the views that show X need it.
    storage_options
        For fsspec, to read the result or its input at a URL.

    Returns
    -------
    Factorization
    """
    options = ReadOptions.checked({"storage_options": storage_options}).storage_options
    location = locations.with_options(locations.normalise(path), options)
    name = locations.redact(location)
    with storage_errors("read", location):
        header = read_header(location)
        if header is None:
            problem = "is no distl1 result" if locations.exists(location) else "does not exist"
            raise InputError(f"{name} {problem}")
        if not header.complete:
            raise InputError(
                f"{name} is unfinished: its fit is still running, or was stopped and can go on "
                "with --resume"
            )
        solution, layout = read_result(location)
    job = with_storage_options(header.job, location, options)
    if source is None and mask is None:
        return Factorization(job, solution, layout, source=None, location=location)
    # An update leaves earlier scores as they were, so only the counts can tell another input.
    known, any_score = solution, np.broadcast_to(np.inf, max(job.shape))
    if "update" in solution.phases:
        known = replace(solution, row_scores=any_score, column_scores=any_score)
    opened = reopen_input(job, known, layout, source, mask, options)
    job = replace(job, origin=opened.origin or job.origin)
    return Factorization(job, solution, layout, source=opened, location=location)
