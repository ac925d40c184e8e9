"""What an option is, and what every record of options can do."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass
from typing import Any, Self

from distl1.core.errors import InputError
from distl1.core.options.checks import conform


@dataclass(frozen=True, kw_only=True)
class Option:
    name: str
    type: Any  # unions of None, bool, int, float, str, Literal, list and tuple
    default: Any
    help: str
    least: int | None = None  # the smallest number allowed
    check: Callable[[Any], Any] | None = None  # in place of the check of `type` and `least`
    metavar: str | None = None  # what follows the flag in the help, such as "LOW HIGH"
    blank: bool = False  # its text may be empty or a tab, unlike a name
    secret: bool = False  # it may hold credentials or name a host, so no job of the service has it

    @property
    def required(self) -> bool:
        return self.default is MISSING

    def checked(self, value: Any) -> Any:
        if value is None and self.default is None:
            return None
        if self.check is not None:
            return self.check(value)
        return conform(self.name, value, self.type, self.least)


def option(help: str, default: Any = MISSING, **details: Any) -> Any:
    """A field of an `Options` record. `details` are the optional fields of `Option`."""
    return dataclasses.field(default=default, metadata={"help": help, **details})


@dataclass(frozen=True)
class Options:
    """The base of a record whose fields are made by `option`."""

    @classmethod
    def definitions(cls) -> dict[str, Option]:
        return {
            field.name: Option(
                name=field.name, type=field.type, default=field.default, **field.metadata
            )
            for field in dataclasses.fields(cls)
        }

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the arguments that are options of this record."""
        return {name: arguments[name] for name in cls.definitions() if name in arguments}

    @classmethod
    def checked(cls, arguments: Mapping[str, Any]) -> Self:
        """The record for this record's options among `arguments`, or an error that names one."""
        options = cls.definitions()
        return cls(**{name: options[name].checked(v) for name, v in cls.among(arguments).items()})

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """An option that was added after `stored` was written takes its default."""
        if unknown := ", ".join(sorted(stored.keys() - cls.definitions().keys())):
            raise InputError(f"it was made with {unknown}, unknown to this distl1: upgrade it")
        return cls.checked(stored)

    def to_json(self) -> dict[str, Any]:
        return {name: _as_json(getattr(self, name)) for name in self.definitions()}

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults, as JSON."""
        return {
            name: _as_json(getattr(self, name))
            for name, option in self.definitions().items()
            if getattr(self, name) != option.default
        }


def _as_json(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value
