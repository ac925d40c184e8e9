"""The result store: a Zarr group of format 3, described in docs/formats.md."""

import json
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from distl1.core.blocks import LazyLines, is_small
from distl1.core.errors import refuse_newer
from distl1.core.options.model import Settings
from distl1.core.panels import SIDES, Side, by_length
from distl1.core.scaling import Scaling
from distl1.io.inputs.layout import Layout
from distl1.io.inputs.source import Source
from distl1.lowrank.factors import CENTERED, Factors
from distl1.lowrank.noise import Noise
from distl1.lowrank.solution import Solution, Trial
from distl1.storage import locations
from distl1.storage.chunked import METADATA_FILE, CheckedArray, checksums
from distl1.storage.layout import read_layout, write_layout

VERSION = 4
_HEADER = "distl1_result"
_CHUNK_ENTRIES, _CHUNK_LINES = 2**20, 2**15
_CHUNKS_PER_TASK = 4
_SCALARS = {"objective": float, "converged": bool, "ridge": float, "outlier_threshold": float}
_WHOLE = ("scales", "row_noise", "column_noise")  # They are read at once, even on a lazy side.
_FACTOR = {"rows": "U", "columns": "V"}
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


def write_result(
    location: str, job: Job, solution: Solution, layout: Layout, each: Callable[..., Iterable] = map
) -> None:
    """Fill an unfinished store. The completion mark is the last thing written.

    `each(function, items)` copies a lazy side, a run of chunks for each item.
    """
    import zarr

    store = locations.zarr_store(location, read_only=False)
    group = zarr.open_group(store, mode="r+", zarr_format=3, use_consolidated=False)
    side, size = solution.lazy_side, _chunk_lines(solution.factors.rank)
    count, sums = len(solution.counts(side)) if side else 0, dict[str, list[int]]()
    for name, (dimensions, values) in _arrays(solution.loaded(slice(0))).items():
        is_lazy = side is not None and dimensions[0] == side[:-1] and name not in _WHOLE
        shape = (count, *values.shape[1:]) if is_lazy else values.shape
        array = group.create_array(
            name,
            shape=shape,
            dtype=values.dtype,
            chunks=(max(min(size, shape[0]), 1), *shape[1:]),
            dimension_names=dimensions,
            overwrite=True,
        )
        sums[name] = checksums(values, size)
        if not is_lazy:
            array[...] = values
    step = size * _CHUNKS_PER_TASK
    runs = [slice(start, min(start + step, count)) for start in range(0, count, step)]
    for found in each(partial(_copy_lines, location, solution), runs) if runs else ():
        for name, more in found.items():
            sums[name] += more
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
        checksums=sums,
        empty_lines={side: solution.empty(side) for side in SIDES},
        center=solution.factors.center,
        scale=solution.scaling and solution.scaling.side,
        time=solution.time,
        held_out=solution.held_out,
        noise=solution.noise and solution.noise.to_json(),
        **{name: kind(getattr(solution, name)) for name, kind in _SCALARS.items()},
    )


def _chunk_lines(rank: int) -> int:
    """The same for all arrays, so that one chunk of each has all about some lines."""
    return min(_CHUNK_LINES, 1 << max(_CHUNK_ENTRIES // rank, 1).bit_length() - 1)


def _copy_lines(location: str, solution: Solution, lines: slice) -> dict[str, list[int]]:
    import zarr

    store, sums = locations.zarr_store(location, read_only=False), {}
    for name, (dimensions, values) in _arrays(solution.loaded(lines)).items():
        if f"{dimensions[0]}s" == solution.lazy_side and name not in _WHOLE:
            zarr.open_array(store, path=name, mode="r+", zarr_format=3)[lines] = values
            sums[name] = checksums(values, _chunk_lines(solution.factors.rank))
    return sums


def read_result(location: str) -> tuple[Solution, Layout]:
    """The content of a complete store. A large factor stays there until it is needed."""
    import zarr

    group: Any = zarr.open_group(locations.zarr_store(location), mode="r", zarr_format=3)
    header = group.attrs[_HEADER]
    stored = {
        name: CheckedArray(group[name], locations.redact(location), name, sums)
        for name, sums in header["checksums"].items()
    }
    long = by_length(header["shape"])[1]
    count, rank = stored[_FACTOR[long]].array.shape
    is_lazy = header["version"] >= 3 and not is_small(header["shape"], rank)
    lazy = {
        name: array
        for name, array in stored.items()
        if is_lazy and name not in _WHOLE and array.array.metadata.dimension_names[0] == long[:-1]
    }
    arrays: dict[str, Any] = {name: it.whole() for name, it in stored.items() if name not in lazy}
    arrays |= {name: LazyLines((count,), _chunk_lines(rank), it.chunk) for name, it in lazy.items()}
    curve = (arrays[f"trial_{f.name}"].tolist() for f in fields(Trial) if "trial_rank" in arrays)
    settings = Settings.from_json(header["settings"])
    centered = CENTERED[header.get("center", settings.center)]  # Version 1 chose none itself.
    factors: dict[Side, Any] = {}
    for side in SIDES:
        names = [_FACTOR[side], *(_offset_name(side, centered) * (it == side) for it in centered)]
        if names[0] in lazy:
            read = partial(_read_lines, [lazy.get(name) for name in names])
            factors[side] = LazyLines((rank + len(centered), count), _chunk_lines(rank), read)
        else:
            factors[side] = _stacked([arrays.get(name) for name in names])
    scaled = header.get("scale")
    solution = Solution(
        factors=Factors(rows=factors["rows"], columns=factors["columns"], centered=centered),
        empty_lines=header.get("empty_lines"),
        scaling=Scaling(side=scaled, units=arrays["scales"]) if scaled else None,
        time=header.get("time"),
        bounds=settings.bounds,
        noise=Noise.from_json(header["noise"], arrays) if header.get("noise") else None,
        held_out=header.get("held_out", {}),
        phases=tuple(header["phase_names"][code] for code in arrays["phase"]),
        rank_curve=tuple(Trial(*trial) for trial in zip(*curve, strict=True)),
        **{name: arrays[name] for name in _DIMENSIONS},
        **{name: header[name] for name in _SCALARS},
    )
    return solution, read_layout(group)


def _read_lines(parts: list[CheckedArray | None], index: int) -> np.ndarray:
    return _stacked([part and part.chunk(index) for part in parts])


def _stacked(parts: list[Any]) -> np.ndarray:
    """U or V and then the offsets, or ones for None, as components x lines."""
    factor, *more = parts
    rows = [factor.T, *(np.ones(len(factor)) if part is None else part for part in more)]
    return np.array(np.vstack(rows), float, order="C", copy=None)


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
    for name, scales in solution.noise.arrays.items() if solution.noise else ():
        arrays[name] = (name.removesuffix("_noise"),), scales
    for field in fields(Trial) if solution.rank_curve else ():
        values = np.array([getattr(trial, field.name) for trial in solution.rank_curve], field.type)
        arrays[f"trial_{field.name}"] = ("trial",), values
    return arrays


def _offset_name(side: Side, centered: tuple[Side, ...]) -> str:
    return "offset" if len(centered) == 1 else f"{side[:-1]}_offset"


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
