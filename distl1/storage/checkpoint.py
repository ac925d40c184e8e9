"""The checkpoint of an unfinished result: one `.npz` file, replaced whole or not at all.

A long factor is not in it. The checkpoint names the folder that holds its blocks.
"""

import io
import json
from dataclasses import asdict
from typing import Any

import numpy as np

from distl1.core.blocks import LazyLines
from distl1.core.errors import JobError, refuse_newer
from distl1.core.records import Progress, Snapshot
from distl1.storage import locations
from distl1.storage.line_blocks import BlockFiles

CHECKPOINT_FILE = "checkpoint.npz"
VERSION = 4
_ARRAY_PREFIX = "array."


def write_checkpoint(output: str, snapshot: Snapshot) -> None:
    header: dict[str, Any] = {
        "version": VERSION,
        "progress": asdict(snapshot.progress),
        "notes": snapshot.notes,
    }
    arrays: dict[str, Any] = {}
    for name, array in snapshot.arrays.items():
        if isinstance(array, LazyLines):
            header.setdefault("stored", {})[name] = _reference(array, output)
        else:
            arrays[_ARRAY_PREFIX + name] = array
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
    for key, it in header.get("stored", {}).items():
        folder = locations.join(output, it["folder"]) if it["inside"] else it["folder"]
        arrays[key] = LazyLines(tuple(it["shape"]), it["block_lines"], BlockFiles(folder))
    return Snapshot(progress=Progress(**header["progress"]), arrays=arrays, notes=header["notes"])


def _reference(array: LazyLines, output: str) -> dict[str, Any]:
    """Relative where that can be, so that an unfinished result can be moved."""
    assert isinstance(array.read_block, BlockFiles)
    folder = array.read_block.folder
    inside = locations.overlaps(folder, output)
    return {
        "folder": "/".join(locations.parts(folder)[-2:]) if inside else locations.redact(folder),
        "inside": inside,
        "shape": array.shape,
        "block_lines": array.block_lines,
    }
