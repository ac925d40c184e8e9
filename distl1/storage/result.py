"""The result store: a Zarr group of format 3, described in docs/formats.md."""

import json
import math
import warnings
import zlib
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from distl1.errors import JobError, refuse_newer
from distl1.factors import CENTERED, Factors
from distl1.inputs.layout import Layout
from distl1.inputs.source import Source
from distl1.panels import Side
from distl1.records import Scaling, Settings, Solution, Trial
from distl1.storage import locations
from distl1.storage.layout import read_layout, write_layout

VERSION = 2
METADATA_FILE = "zarr.json"
_HEADER = "distl1_result"
_ENTRIES_PER_CHUNK = 2**20
_SCALARS = {"objective": float, "converged": bool, "ridge": float, "outlier_threshold": float}
_DIMENSIONS = {
    "history": ("iteration",),
    "row_counts": ("row",),
    "column_counts": ("column",),
    "row_scores": ("row",),
    "column_scores": ("column",),
}


@dataclass(frozen=True)
class Job:
    """What a result is a fit of."""

    settings: Settings
    shape: tuple[int, int]
    dtype: str
    origin: dict[str, Any] | None  # reopens the input; None if that was in memory
    masked: bool
    missing: list[float | str]  # the stored numbers that stood for gaps; an infinity as text
    init_fingerprint: str | None = None
    data_fingerprint: str | None = None  # None until the data has been read, or never hashed

    @classmethod
    def of(cls, source: Source, settings: Settings) -> "Job":
        masked = source.mask is not None
        missing = [n if math.isfinite(n) else str(n) for n in source.values.encoding.missing]
        return cls(settings, source.shape, source.dtype.name, source.origin, masked, missing)


@dataclass(frozen=True)
class Header:
    job: Job
    complete: bool


def read_header(location: str) -> Header | None:
    """None if there is no distl1 result here."""
    content = locations.read_bytes(locations.join(location, METADATA_FILE))
    try:
        header = json.loads(content or b"")["attributes"][_HEADER]
    except (ValueError, KeyError, TypeError):
        return None
    refuse_newer(locations.redact(location), header["version"], VERSION)
    job = {field.name: header[field.name] for field in fields(Job)}
    job |= {"settings": Settings.from_json(job["settings"]), "shape": tuple(job["shape"])}
    return Header(Job(**job), header["complete"])


def write_header(location: str, job: Job) -> None:
    """Make `location` the unfinished result of `job`, in one atomic write."""
    _write_metadata(location, {"zarr_format": 3, "node_type": "group"}, job, complete=False)


def write_result(location: str, job: Job, solution: Solution, layout: Layout) -> None:
    """Fill an unfinished store. The completion mark is the last thing written."""
    import zarr

    store = locations.zarr_store(location, read_only=False)
    group = zarr.open_group(store, mode="r+", zarr_format=3, use_consolidated=False)
    checksums = {}
    for name, (dimensions, values) in _arrays(solution).items():
        lines = max(1, min(len(values), _ENTRIES_PER_CHUNK // max(1, values[:1].size)))
        group.create_array(
            name,
            shape=values.shape,
            dtype=values.dtype,
            chunks=(lines, *values.shape[1:]),
            dimension_names=dimensions,
            overwrite=True,
        )[...] = values
        checksums[name] = _checksum(values)
    write_layout(group, layout)
    with warnings.catch_warnings():
        # Zarr remarks on the lock and the checkpoint, and that consolidation is an extension.
        warnings.filterwarnings("ignore", "Object at|Consolidated metadata")
        zarr.consolidate_metadata(store, zarr_format=3)
    _write_metadata(
        location,
        _read_metadata(location),
        job,
        complete=True,
        phase_names=list(dict.fromkeys(solution.phases)),
        checksums=checksums,
        center=solution.factors.center,
        scale=solution.scaling and solution.scaling.side,
        time=solution.time,
        held_out=solution.held_out,
        **{name: kind(getattr(solution, name)) for name, kind in _SCALARS.items()},
    )


def read_result(location: str) -> tuple[Solution, Layout]:
    """The content of a complete store."""
    import zarr

    group: Any = zarr.open_group(locations.zarr_store(location), mode="r", zarr_format=3)
    header = group.attrs[_HEADER]
    arrays = {name: group[name][...] for name in header["checksums"]}
    for name, values in arrays.items():
        if _checksum(values) != header["checksums"][name]:  # A lost chunk reads as zeros.
            raise JobError(f"{locations.redact(location)} is damaged: {name} fails its checksum")
    curve = (arrays[f"trial_{f.name}"].tolist() for f in fields(Trial) if "trial_rank" in arrays)
    settings = Settings.from_json(header["settings"])
    centered = CENTERED[header.get("center", settings.center)]  # Version 1 chose none itself.
    offsets = {side: arrays[_offset_name(side, centered)] for side in centered}
    scaled = header.get("scale")
    solution = Solution(
        factors=Factors.of(arrays["U"], arrays["V"], offsets),
        scaling=Scaling(side=scaled, units=arrays["scales"]) if scaled else None,
        time=header.get("time"),
        bounds=settings.bounds,
        held_out=header.get("held_out", {}),
        phases=tuple(header["phase_names"][code] for code in arrays["phase"]),
        rank_curve=tuple(Trial(*trial) for trial in zip(*curve, strict=True)),
        **{name: arrays[name] for name in _DIMENSIONS},
        **{name: header[name] for name in _SCALARS},
    )
    return solution, read_layout(group)


def _arrays(solution: Solution) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        name: (dimensions, getattr(solution, name)) for name, dimensions in _DIMENSIONS.items()
    }
    names = list(dict.fromkeys(solution.phases))
    arrays["phase"] = ("iteration",), np.array([names.index(p) for p in solution.phases], np.int8)
    factors = solution.factors
    arrays["U"], arrays["V"] = (
        (("row", "component"), factors.U),
        (("column", "component"), factors.V),
    )
    for side, offset in factors.offsets.items():
        arrays[_offset_name(side, factors.centered)] = (side[:-1],), offset
    if solution.scaling:
        arrays["scales"] = (solution.scaling.side[:-1],), solution.scaling.units
    for field in fields(Trial) if solution.rank_curve else ():
        values = np.array([getattr(trial, field.name) for trial in solution.rank_curve], field.type)
        arrays[f"trial_{field.name}"] = ("trial",), values
    return arrays


def _offset_name(side: Side, centered: tuple[Side, ...]) -> str:
    return "offset" if len(centered) == 1 else f"{side[:-1]}_offset"


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)


def _read_metadata(location: str) -> dict[str, Any]:
    return dict(json.loads(locations.read_bytes(locations.join(location, METADATA_FILE)) or b""))


def _write_metadata(location: str, metadata: dict[str, Any], job: Job, **facts: Any) -> None:
    header = {"version": VERSION, **_without_credentials(asdict(job)), **facts}
    attributes = metadata.get("attributes", {}) | {_HEADER: header}
    content = json.dumps(metadata | {"attributes": attributes}, indent=2)
    locations.write_bytes(locations.join(location, METADATA_FILE), content.encode())


def _without_credentials(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_credentials(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_credentials(item) for item in value]
    return locations.redact(value) if isinstance(value, str) else value
