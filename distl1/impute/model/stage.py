"""What a stage of the model is given, what it gives, and how it stores itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from distl1.core.errors import InputError
from distl1.core.geometry import Picture

Arrays = dict[str, np.ndarray]


class Places(NamedTuple):
    """Where the lines and the features of a block lie in time and in space."""

    lines: np.ndarray  # their numbers in the whole matrix
    time_axis: int | None = None  # 0 if the lines are time steps, and 1 if the features are
    times: np.ndarray = np.empty(0)  # along that axis, in units of the usual step
    groups: np.ndarray | None = None  # of each line
    picture: Picture | None = None  # if the lines are its pixels
    step_seconds: float | None = None  # the length of the usual step, if the times are dates

    @property
    def clock(self) -> np.ndarray:
        """The times, with the groups so far apart that no step of one is near a step of another."""
        if self.groups is None or self.time_axis != 0:
            return self.times
        return self.times + (self.groups - self.groups.min()) * 1e4 * (np.ptp(self.times) + 1)

    def of_features(self, features: np.ndarray) -> "Places":
        return self._replace(times=self.times[features]) if self.time_axis == 1 else self


class Block(NamedTuple):
    """Standardised lines x features, on their way through the stages."""

    values: np.ndarray  # meaningless where the weight is 0
    weights: np.ndarray  # 0 in the gaps and at the outliers
    places: Places
    mean: np.ndarray  # of each entry, before the rest of its line is taken into account
    completed: np.ndarray  # the values, with the best estimate so far in the gaps
    # What stages have taken out: an entry is offset + scale * its value here.
    offset: np.ndarray | float = 0.0
    scale: np.ndarray | float = 1.0
    random: np.random.Generator | None = None  # if the stage is to draw the gaps, not estimate them

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, places: Places) -> "Block":
        completed = np.where(weights > 0, values, 0.0)
        return cls(values, weights, places, np.zeros(values.shape), completed)

    @property
    def seen(self) -> np.ndarray:
        return self.weights > 0

    @property
    def scores(self) -> np.ndarray:
        """The completed values, with all that was taken out put back."""
        return self.offset + self.scale * self.completed

    def without(self, offset: np.ndarray, scale: np.ndarray | float = 1.0) -> "Block":
        rest = Block.of((self.values - offset) / scale, self.weights, self.places)
        return rest._replace(offset=self.offset + self.scale * offset, scale=self.scale * scale)

    def estimated(self, estimate: np.ndarray) -> "Block":
        return self._replace(completed=np.where(self.seen, self.values, estimate))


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


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage(Stored, ABC):
    """One source of knowledge about the gaps. It refines a block's mean or its completed values."""

    @abstractmethod
    def apply(self, block: Block) -> Block: ...

    @abstractmethod
    def describe(self) -> str:
        """A few words for the summary."""

    def perturbed(self, random: np.random.Generator) -> "Stage":
        """With parameters drawn from their posterior, where that is wide enough to matter."""
        return self
