"""The errors and warnings that distl1 raises."""

import importlib
import re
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
