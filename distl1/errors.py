"""The errors and warnings that distl1 raises."""

import importlib
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType

_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(https?://[^\s?]*)\?[^\s'\"]*")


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


@contextmanager
def explained(problem: str, kind: type[Exception] | None = None) -> Iterator[None]:
    """Raise whatever a disk, a codec or an object store raises as `kind`, after `problem`.

    By default a wrong path or a lack of permission is an `InputError`, and all else a `JobError`.
    """
    try:
        yield
    except (InputError, JobError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        users_fault = PermissionError | NotADirectoryError | FileExistsError | FileNotFoundError
        kind = kind or (InputError if isinstance(error, users_fault) else JobError)
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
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
