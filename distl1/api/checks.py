"""Turn what a caller passes into checked records, or say what is wrong with it."""

import hashlib
import math
import numbers
from typing import Any, get_args

import numpy as np

from distl1.errors import InputError
from distl1.records import Center, Method, Settings, Solution, Start


def checked_settings(
    rank: Any, method: Any, ridge: Any, center: Any, seed: Any, max_iter: Any, tol: Any
) -> Settings:
    if isinstance(rank, str) and rank != "auto":
        raise InputError(f"rank must be a whole number or 'auto', not {rank!r}")
    return Settings(
        rank="auto" if isinstance(rank, str) else _whole("rank", rank),
        method=one_of("method", method, get_args(Method)),
        ridge=non_negative("ridge", ridge),
        center=one_of("center", center, (None, *get_args(Center))),
        seed=_whole("seed", seed, least=0),
        max_iter=None if max_iter is None else _whole("max_iter", max_iter, least=1),
        tol=None if tol is None else non_negative("tol", tol),
    )


def check_rank(settings: Settings, shape: tuple[int, int]) -> None:
    if settings.rank != "auto" and not 1 <= settings.rank <= min(shape):
        raise InputError(
            f"rank must be from 1 to {min(shape)} for a {shape[0]} x {shape[1]} matrix, "
            f"not {settings.rank}"
        )


def checked_start(init: Any, settings: Settings, shape: tuple[int, int]) -> Start | None:
    """`init` is (U, V) or the solution of an earlier fit, paired with how that was centred."""
    if init is None:
        return None
    if settings.rank == "auto":
        raise InputError("init has a rank of its own: give that number in place of rank='auto'")
    if not isinstance(init, tuple | list) or len(init) != 2:
        raise InputError("init must be a pair (U, V) or an earlier fit")
    offset = None
    if isinstance(init[0], Solution):
        earlier, center = init
        if center not in (None, settings.center):
            raise InputError(f"init was fitted with center={center!r}, not {settings.center!r}")
        init, offset = (earlier.U, earlier.V), earlier.offset
    U = _factor("U", init[0], (shape[0], settings.rank))
    V = _factor("V", init[1], (shape[1], settings.rank))
    return U, V, offset


def fingerprint(start: Start | None) -> str | None:
    if start is None:
        return None
    digest = hashlib.sha256()
    for array in start:
        digest.update(b"" if array is None else np.ascontiguousarray(array, "<f8").data)
    return digest.hexdigest()


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def non_negative(name: str, value: Any) -> float:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not number or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of 0 or more, not {value!r}")
    return float(value)


def _whole(name: str, value: Any, least: int | None = None) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if least is not None and int(value) < least:
        raise InputError(f"{name} must be at least {least}, not {value}")
    return int(value)


def _factor(name: str, values: Any, shape: tuple[int, int]) -> np.ndarray:
    factor = np.asarray(values)
    if factor.shape != shape:
        raise InputError(f"init's {name} must have shape {shape}, not {factor.shape}")
    if factor.dtype.kind not in "biuf" or not np.isfinite(factor).all():
        raise InputError(f"init's {name} must hold finite real numbers")
    return factor.astype(np.float64)
