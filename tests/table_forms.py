"""One pandas table in each of the forms that distl1 reads, and a table filled without a model."""

import warnings

import dask.array as da
import numpy as np
import polars as pl

from distl1.core.errors import InputWarning
from distl1.io import writers
from distl1.io.inputs.tables import label_gaps
from distl1.io.readers import open_source
from tests.sources import values

FORMS = ["csv", "xlsx", "parquet", "pandas", "polars"]


def in_form(table, form, folder):
    path = folder / f"table.{form}"
    if form == "csv":
        table.to_csv(path, index=False)
    elif form == "xlsx":
        table.to_excel(path, index=False)
    elif form == "parquet":
        table.to_parquet(path)
    else:
        return table if form == "pandas" else pl.from_pandas(table)
    return path


def filling(source, number=37.123456789):
    """The matrix with `number` in its gaps, and for each text column its first label."""
    layout, matrix, labels = source.layout, values(source), {}
    for coord in layout.coords.values():
        if "position" in coord.attrs and coord.values.dtype == object:
            gaps = label_gaps(coord)
            labels[coord.attrs["position"]] = np.where(gaps, coord.values[~gaps][0], None)
    return np.where(np.isnan(matrix), number, matrix), labels


def write_filled(data, out, number=37.123456789, format=None, bounds=None, **options):
    """As `fill` does, with a known number in place of a model. Returns the writer's warnings."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        source = open_source(data, **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        writers.check_like(source, out, format=format)
    matrix, labels = filling(source, number)
    matrix = da.from_array(matrix, (7, -1))
    writers.write_like(source, matrix, out, format=format, labels=labels, bounds=bounds)
    return " ".join(str(warning.message) for warning in caught)
