"""Hold a value against a type annotation, and say in words what is wrong with it."""

import math
import numbers
import types
from typing import Any, Literal, Union, get_args, get_origin

import numpy as np

from distl1.core.errors import InputError

_WORDS = {bool: "True or False", int: "a whole number", float: "a finite number", str: "text"}


def alternatives(kind: Any) -> tuple[Any, ...]:
    """The members of a union, or else the type itself."""
    return get_args(kind) if get_origin(kind) in (Union, types.UnionType) else (kind,)


def conform(name: str, value: Any, kind: Any, least: int | None = None) -> Any:
    """`value` as a plain Python value of type `kind`, if it is one and not below `least`."""
    try:
        plain = _converted(value, kind)
    except TypeError:
        raise InputError(f"{name} must be {_in_words(kind)}, not {value!r}") from None
    if least is not None and isinstance(plain, int | float) and plain < least:
        raise InputError(f"{name} must be at least {least}, not {value}")
    return plain


def _converted(value: Any, kind: Any) -> Any:
    members = alternatives(kind)
    is_truth = isinstance(value, bool | np.bool_)
    if value is None and type(None) in members:
        return None
    if isinstance(value, str) and (str in members or value in _choices(kind)):
        return str(value)
    if isinstance(value, numbers.Integral) and int in members and not is_truth:
        return int(value)
    if isinstance(value, numbers.Real) and float in members and not is_truth:  # noqa: SIM102
        if math.isfinite(value):
            return float(value)
    if bool in members and (is_truth or (isinstance(value, numbers.Integral) and value in (0, 1))):
        return bool(value)
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        for member in members:
            parts = get_args(member)
            if get_origin(member) is list:
                return [_converted(item, parts[0]) for item in value]
            if get_origin(member) is tuple and len(parts) == len(value):
                return tuple(map(_converted, value, parts))
    raise TypeError


def _choices(kind: Any) -> list[str]:
    literals = [member for member in alternatives(kind) if get_origin(member) is Literal]
    return [choice for literal in literals for choice in get_args(literal)]


def _in_words(kind: Any) -> str:
    words = []
    for member in alternatives(kind):
        parts = get_args(member)
        if member in _WORDS:
            words.append(_WORDS[member])
        elif get_origin(member) is list:
            words.append(f"a list, each {_in_words(parts[0])}")
        elif get_origin(member) is tuple:
            words.append(f"{len(parts)} values, each {_in_words(parts[0])}")
    choices = [*["None"] * (type(None) in alternatives(kind)), *map(repr, _choices(kind))]
    return " or ".join(words + choices) if words else f"one of {', '.join(choices)}"
