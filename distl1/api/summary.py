"""Results and inputs in a few JSON-able facts."""

from typing import Any

from distl1.errors import storage_errors
from distl1.readers import open_source
from distl1.records import Solution
from distl1.storage import locations
from distl1.storage.checkpoint import read_checkpoint
from distl1.storage.result import Job, read_header, read_result


def describe_fit(job: Job, solution: Solution, output: str | None) -> dict[str, Any]:
    return _describe_job("finished", job, output) | {
        "rank": solution.U.shape[1],
        "ridge": float(solution.ridge),
        "objective": float(solution.objective),
        "iterations": len(solution.history),
        "converged": bool(solution.converged),
        "observed": int(solution.row_counts.sum()),
        "empty_rows": int((solution.row_counts == 0).sum()),
        "empty_columns": int((solution.column_counts == 0).sum()),
        "outlier_threshold": float(solution.outlier_threshold),
    }


def describe_location(location: locations.Location, **read_options: Any) -> dict[str, Any]:
    """A finished result, an unfinished one, or anything that can be fitted."""
    location = locations.normalise(location)
    with storage_errors("read", location):
        header = None if read_options else read_header(location)
        if header and header.complete:
            return describe_fit(header.job, read_result(location)[0], location)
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
    }


def _describe_job(state: str, job: Job, output: str | None) -> dict[str, Any]:
    return {
        "state": state,
        "source": job.origin and locations.redact(job.origin["X"]),
        "output": output and locations.redact(output),
        "shape": list(job.shape),
        "dtype": job.dtype,
        **job.settings.to_json(),
    }
