"""What the tests of the Python interface and the command line share."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import zarr

import distl1
from distl1.cli.main import main
from distl1.lowrank.factorization import solution_of


def store(location, X, chunks=(32, 32), W=None, mask_chunks=None, **options):
    """Write X as a Zarr array or, with W, as a group. Return where."""
    if W is None:
        zarr.create_array(str(location), data=X, chunks=chunks, overwrite=True, **options)
    else:
        group = zarr.open_group(str(location), mode="w", **options)
        group.create_array("X", data=X, chunks=chunks)
        group.create_array("W", data=W, chunks=mask_chunks or chunks)
    return str(location)


def assert_same_fit(first, second):
    np.testing.assert_equal(asdict(solution_of(first)), asdict(solution_of(second)))


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


class Interrupted(Exception):
    pass


def interrupt(X, rank, after, **options):
    """Leave an unfinished fit whose checkpoint is at iteration `after`."""

    def stop(progress):
        if progress.iteration >= after:
            raise Interrupted

    with pytest.raises(Interrupted):
        distl1.factorize(X, rank, progress=stop, **options)


def resume(X, rank, **options):
    """Return the resumed fit and the iterations that it ran."""
    reports = []
    fit = distl1.factorize(X, rank, resume=True, progress=reports.append, **options)
    return fit, [report.iteration for report in reports if report.iteration]


def run(capsys, *arguments):
    """Run the command in this process. Return its exit code, output and error output."""
    with pytest.raises(SystemExit) as end:
        main([str(argument) for argument in arguments])
    return end.value.code, *capsys.readouterr()
