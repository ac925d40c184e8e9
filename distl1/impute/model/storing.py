"""Records that store themselves as JSON and named arrays, each under a kind and a version."""

from dataclasses import fields
from typing import Any, ClassVar

import numpy as np

from distl1.core.errors import InputError

Arrays = dict[str, np.ndarray]


class Stored:
    """A dataclass that turns into JSON and named arrays, and back, without pickles.

    A field that is added later needs a default, which older stores then get. If a field changes its
    meaning, raise the version and convert the older fields in `upgraded`.
    """

    _kinds: ClassVar[dict[str, type["Stored"]]] = {}
    _kind: ClassVar[str]
    _version: ClassVar[int]

    def __init_subclass__(cls, kind: str | None = None, version: int = 1) -> None:
        if kind:
            cls._kind, cls._version, cls._kinds[kind] = kind, version, cls

    @classmethod
    def upgraded(cls, stored: dict[str, Any], version: int) -> dict[str, Any]:
        return stored

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        arrays: Arrays = {}
        return _packed(self, self._kind, arrays), arrays

    @staticmethod
    def restored(notes: dict[str, Any], arrays: Arrays) -> Any:
        return _unpacked(notes, arrays)


def _packed(value: Any, path: str, arrays: Arrays) -> Any:
    if isinstance(value, Stored):
        record: Any = value
        own = {f.name: getattr(value, f.name) for f in fields(record)}
        own = {name: _packed(item, f"{path}.{name}", arrays) for name, item in own.items()}
        return {"kind": value._kind, "version": value._version, "fields": own}
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if isinstance(value, tuple | list):
        return [_packed(item, f"{path}.{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def _unpacked(note: Any, arrays: Arrays) -> Any:
    if isinstance(note, list):
        return tuple(_unpacked(item, arrays) for item in note)
    if not isinstance(note, dict):
        return note
    if "kind" not in note:
        return arrays[note["array"]] if "array" in note else float(note["float"])
    kind: Any = Stored._kinds.get(note["kind"])
    if kind and note["version"] <= kind._version:
        own = {name: _unpacked(item, arrays) for name, item in note["fields"].items()}
        own = kind.upgraded(own, note["version"])
        if own.keys() <= {field.name for field in fields(kind)}:
            return kind(**own)
    raise InputError(f"a newer release stored this model's {note['kind']}: upgrade distl1")
