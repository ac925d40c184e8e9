"""The errors and warnings that distl1 raises."""

import importlib
import inspect
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType

_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(https?://[^\s?]*)\?[^\s'\"]*")
_TRY_AGAIN = {408, 429, 500, 502, 503, 504}
_BROKEN_CONNECTION = {
    "ConnectionError",  # Python's, and botocore's
    "TimeoutError",
    "ClientConnectionError",
    "ClientPayloadError",
    "HTTPClientError",
    "IncompleteReadError",
}
_MISCONFIGURED = {"ClientSSLError", "SSLError", "NoCredentialsError"}


class InputError(ValueError):
    """The data or a setting is wrong. The message names the cause."""


class JobError(RuntimeError):
    """The machines or the storage failed under a job that was itself in order."""


class Cancelled(JobError):
    """The job was asked to stop."""


class MissingExtra(ImportError):
    """An optional dependency is not installed."""


class ConvergenceWarning(UserWarning):
    """The fit reached `max_iter` before it settled."""


class InputWarning(UserWarning):
    """Part of the input was skipped, or holds nothing to fit."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Point at the line that called distl1, however deep this is."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
    ours = [level for level, name in enumerate(modules, 1) if name.partition(".")[0] == "distl1"]
    warnings.warn(message, category, stacklevel=ours[-1] + 1)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"this needs {module}, which is not installed: install distl1 with its "
            f"'{extra}' extra (in a clone: pip install '.[{extra}]')"
        ) from error


def redact(text: str) -> str:
    """`text` without the passwords and signed queries of its URLs, fit to store or to show."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", text))


def outage_behind(error: BaseException | None) -> BaseException | None:
    """The server's fault or the broken connection that led to `error`, if one did.

    fsspec and the readers wrap it, even as a missing file. Classes go by name, as aiohttp and
    botocore are optional.
    """
    while error is not None:
        kinds = {kind.__name__ for kind in type(error).__mro__}
        if kinds & _MISCONFIGURED:
            return None
        status = None
        if "ClientResponseError" in kinds:
            status = getattr(error, "status", None)
        elif isinstance(response := getattr(error, "response", None), dict):
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        if kinds & _BROKEN_CONNECTION or status in _TRY_AGAIN:
            return error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return None


@contextmanager
def explained(problem: str, kind: type[Exception] | None = None) -> Iterator[None]:
    """Raise whatever a disk, a codec or an object store raises as `kind`, after `problem`.

    By default a wrong path or a lack of permission is an `InputError`, and all else a `JobError`.
    An outage is never an `InputError`, as the same job may succeed later.
    """
    try:
        yield
    except (InputError, JobError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        users_fault = PermissionError | NotADirectoryError | FileExistsError | FileNotFoundError
        kind = kind or (InputError if isinstance(error, users_fault) else JobError)
        if (fault := outage_behind(error)) and issubclass(kind, InputError):
            kind = JobError
        shown = fault or error
        cause = getattr(shown, "strerror", None) or str(shown) or type(shown).__name__
        raise kind(redact(f"{problem}: {cause}")) from error


def storage_errors(
    action: str, location: str, kind: type[Exception] | None = None
) -> AbstractContextManager[None]:
    return explained(f"cannot {action} {location}", kind)


def refuse_newer(name: str, version: int, ours: int) -> None:
    if version > ours:
        raise InputError(
            f"{redact(name)} has format version {version}, and this distl1 reads up to {ours}: "
            "upgrade distl1"
        )
