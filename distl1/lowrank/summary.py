"""Results and inputs in a few JSON-able facts."""

from typing import Any

from distl1.core.errors import storage_errors
from distl1.core.options import ReadOptions
from distl1.io.inputs.layout import Layout
from distl1.io.readers import open_source
from distl1.io.summary import named_source, what_was_read
from distl1.lowrank.result_store import Job, read_header, read_result
from distl1.lowrank.solution import Solution
from distl1.storage import locations
from distl1.storage.checkpoint import read_checkpoint


def describe_fit(
    job: Job, solution: Solution, layout: Layout, output: str | None
) -> dict[str, Any]:
    return _describe_job("finished", job, output) | {
        **what_was_read(layout),
        "rank": solution.factors.rank,
        "center": solution.factors.center,
        "scale": solution.scaling and solution.scaling.side,
        "ridge": float(solution.ridge),
        "objective": float(solution.objective),
        "iterations": len(solution.history),
        "converged": bool(solution.converged),
        "observed": solution.observed,
        "empty_rows": solution.empty("rows"),
        "empty_columns": solution.empty("columns"),
        "outlier_threshold": float(solution.outlier_threshold),
        "held_out": solution.held_out or None,
    }


def describe_location(location: locations.Location, **read_options: Any) -> dict[str, Any]:
    """A finished result, an unfinished one, or anything that can be fitted."""
    options = ReadOptions.checked(read_options)
    location = locations.with_options(locations.normalise(location), options.storage_options)
    with storage_errors("read", location):
        header = None if read_options.keys() - {"storage_options"} else read_header(location)
        if header and header.complete:
            return describe_fit(header.job, *read_result(location), location)
        if header:
            facts = _describe_job("unfinished", header.job, location) | {"iterations": 0}
            if snapshot := read_checkpoint(location):
                at = snapshot.progress
                facts |= {"phase": at.phase, "iterations": at.iteration, "objective": at.objective}
            return facts
    source = open_source(location, **read_options)
    return {
        "state": "input",
        "source": locations.redact(location),
        "shape": list(source.shape),
        "original_shape": list(source.layout.shape),
        "sample_dim": source.layout.sample_dim,
        "dtype": source.dtype.name,
        "chunks": None if source.access == "memory" else list(source.chunks),
        "mask": source.mask is not None,
        **what_was_read(source.layout),
    }


def _describe_job(state: str, job: Job, output: str | None) -> dict[str, Any]:
    return {
        "state": state,
        "source": job.origin and named_source(job.origin["X"]),
        "output": output and locations.redact(output),
        "shape": list(job.shape),
        "dtype": job.dtype,
        **job.settings.to_json(),
    }
