"""What a fill has learned, and its store: a Zarr group of format 3, without pickles."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from xxhash import xxh3_128

from distl1.core.errors import InputError, JobError, explained, refuse_newer
from distl1.core.options import ReadOptions
from distl1.core.options.filling import FillOptions
from distl1.impute.model.blocks import Filler
from distl1.impute.schema import Schema
from distl1.io.writers.publish import Kind, check_vacancy, published, zarr_attributes
from distl1.storage import locations
from distl1.storage.chunked import CheckedArray, checksums

VERSION = 1
_HEADER = "distl1_fill_model"
_CHUNK_ENTRIES = 2**20


@dataclass(frozen=True, kw_only=True)
class Learned:
    options: FillOptions
    reading: dict[str, Any]  # the options with which its data was read
    schema: Schema
    facts: dict[str, Any]  # for the summary
    # For any data of the schema. None if a sample is too large to be one line of a model.
    filler: Filler | None
    # A fill may take the samples for its features, as it does with a few large pictures. That
    # model is of no use for other samples, so it goes with the fingerprint of its own data.
    own_filler: Filler | None = None
    fingerprint: str | None = None

    def digest(self) -> str:
        """Another model has another."""
        digest = xxh3_128(repr(self.schema).encode())
        for notes, arrays in (it.stored() for it in (self.filler, self.own_filler) if it):
            digest.update(repr(notes).encode() + b"".join(it.tobytes() for it in arrays.values()))
        return digest.hexdigest()


def kept_options(read_options: dict[str, Any]) -> dict[str, Any]:
    """What a model keeps of them: no credentials, and no host."""
    return ReadOptions.from_json(read_options | {"storage_options": None}).given()


def as_stored(filler: Filler) -> Filler:
    """With its arrays laid out as a store gives them back, since that decides the last bits."""
    notes, arrays = filler.stored()
    return Filler.restored(notes, {name: np.array(it, order="C") for name, it in arrays.items()})


def is_model(location: str) -> bool:
    return _HEADER in zarr_attributes(location)


_STORE = Kind(name="model of a fill", is_at=is_model)


def check_saving(location: str, overwrite: bool) -> None:
    check_vacancy(location, _STORE, overwrite)


def write_model(learned: Learned, location: str, overwrite: bool) -> None:
    import zarr

    header: dict[str, Any] = {
        "version": VERSION,
        "options": learned.options.given(),
        "reading": learned.reading,
        "schema": asdict(learned.schema),
        "facts": learned.facts,
        "fingerprint": learned.fingerprint,
        "fillers": {},
    }
    with published(location, _STORE, overwrite) as draft:
        store = locations.zarr_store(draft, read_only=False)
        group = zarr.open_group(store, mode="a", zarr_format=3)
        for role in ("filler", "own_filler"):
            if (filler := getattr(learned, role)) is None:
                continue
            notes, arrays = filler.stored()
            header["fillers"][role] = {"notes": notes, "arrays": (listed := {})}
            for name, array in arrays.items():
                values = np.atleast_1d(array) if array.size else np.empty(0, array.dtype)
                lines = max(
                    min(_CHUNK_ENTRIES * len(values) // max(values.size, 1), len(values)), 1
                )
                group.create_array(f"{role}/{name}", data=values, chunks=(lines, *values.shape[1:]))
                listed[name] = {"shape": array.shape, "checksums": checksums(values, lines)}
        group.attrs[_HEADER] = header
        with warnings.catch_warnings():  # Zarr remarks that consolidation is an extension.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(store, zarr_format=3)


def read_model(location: str) -> Learned:
    import zarr

    name = locations.redact(location)
    with explained(f"cannot read {name}"):
        if (header := zarr_attributes(location).get(_HEADER)) is None:
            problem = "is no model of a fill" if locations.exists(location) else "does not exist"
            raise InputError(f"{name} {problem}")
    refuse_newer(name, header["version"], VERSION)
    with explained(f"{name} is damaged", JobError):
        group = zarr.open_group(locations.zarr_store(location), mode="r", zarr_format=3)
        fillers: dict[str, Any] = {"filler": None}
        for role, kept in header["fillers"].items():
            arrays = {
                key: CheckedArray(group[f"{role}/{key}"], name, key, it["checksums"])
                .whole()
                .reshape(it["shape"])
                for key, it in kept["arrays"].items()
            }
            fillers[role] = Filler.restored(kept["notes"], arrays)
        return Learned(
            options=FillOptions.from_json(header["options"]),
            schema=Schema(**header["schema"]),
            reading=kept_options(header["reading"]),
            facts=header["facts"],
            fingerprint=header["fingerprint"],
            **fillers,
        )
