"""The checkpoint of an unfinished result: one `.npz` file, replaced whole or not at all."""

import io
import json
from dataclasses import asdict
from typing import Any

import numpy as np

from distl1.errors import JobError, refuse_newer
from distl1.records import Progress, Snapshot
from distl1.storage import locations

CHECKPOINT_FILE = "checkpoint.npz"
VERSION = 2
_ARRAY_PREFIX = "array."


def write_checkpoint(output: str, snapshot: Snapshot) -> None:
    header = {"version": VERSION, "progress": asdict(snapshot.progress), "notes": snapshot.notes}
    arrays: dict[str, Any] = {_ARRAY_PREFIX + name: a for name, a in snapshot.arrays.items()}
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    locations.write_bytes(locations.join(output, CHECKPOINT_FILE), buffer.getvalue())


def read_checkpoint(output: str) -> Snapshot | None:
    content = locations.read_bytes(locations.join(output, CHECKPOINT_FILE))
    if content is None:
        return None
    name = f"the checkpoint in {locations.redact(output)}"
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = {key.removeprefix(_ARRAY_PREFIX): archive[key] for key in archive.files[1:]}
            header = json.loads(archive["header"].tobytes())
    except Exception as error:  # Zip checksums catch the damage, under many names.
        raise JobError(f"{name} is damaged: start again with --overwrite alone") from error
    refuse_newer(name, header["version"], VERSION)
    return Snapshot(progress=Progress(**header["progress"]), arrays=arrays, notes=header["notes"])
