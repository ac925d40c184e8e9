"""The errors and warnings that distl1 raises."""

import importlib
from types import ModuleType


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
