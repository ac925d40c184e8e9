"""The errors and warnings that distl1 raises.

A message may name an option as a flag or as an argument. It is raised in Python's terms, such as
`overwrite=True`, and the command line and the service put it into theirs when they show it.
"""

import ast
import importlib
import inspect
import re
import shlex
import traceback
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import ModuleType
from typing import Any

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

_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)"""
_VALUE = rf"{_QUOTED}|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\w/]|\.\w)"
_NAME = r"[a-z][a-z_]+"
# Each pattern also matches what is in quotes, so that the user's own text is passed over.
_FLAG = re.compile(
    rf"{_QUOTED}|(?<![^\s(])--(?P<no>no-)?(?P<name>[a-z]+(?:-[a-z]+)*)(?![\w/-]|\.\w)"
    rf"(?: (?P<value>{_VALUE})| (?P<key>\w+)=(?P<item>\w+))?"
)
_ARGUMENT = re.compile(
    rf"{_QUOTED}|`(?P<name>{_NAME})(?:=(?P<value>(?:{_QUOTED}|[^`])+))?`|(?<![^\s(])(?P<bare>{_NAME})"
    rf"(?:=(?P<given>True|False|{_VALUE}|[(\[{{](?:{_QUOTED}|[^()\[\]{{}}])*[)\]}}])|(?=[\s,:]|$))"
)
_SWITCHES = {"overwrite", "resume", "header", "row_labels", "repair", "discrete", "contiguous"}
_NO_VALUE = object()


def as_arguments(message: str) -> str:
    """With `skip_rows=2` for --skip-rows 2."""

    def argument(flag: re.Match[str]) -> str:
        if not flag["name"]:
            return flag[0]
        name, value = flag["name"].replace("-", "_"), flag["value"]
        if flag["key"]:
            item = {"true": True, "false": False}.get(flag["item"], flag["item"])
            value = repr({flag["key"]: item})
        elif not value and (flag["no"] or name in _SWITCHES):
            value = str(not flag["no"])
        return f"`{name}={value}`" if value else f"`{name}`"

    return _FLAG.sub(argument, message)


def as_flags(message: str, options: Collection[str]) -> str:
    """With --skip-rows 2 for `skip_rows=2`. Only the `options` are found without backticks."""
    return _respelled(message, options, _flag)


def as_fields(message: str, fields: Collection[str]) -> str:
    """For a job of the service. What is none of its `fields` is a flag of the service itself."""

    def field(name: str, value: Any) -> str:
        if name not in fields:
            return _flag(name, value)
        label = f'the field "{name}"'  # The page has the same words as its label.
        if value is _NO_VALUE or value is True:
            return label
        items = value if isinstance(value, tuple | list) else [value]
        shown = (str(item).lower() if isinstance(item, bool) else repr(item) for item in items)
        return f"{label} as {', '.join(shown)}"

    return _respelled(message, fields, field)


def _flag(name: str, value: Any) -> str:
    flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
    if value is _NO_VALUE or isinstance(value, bool):
        return flag
    if isinstance(value, dict):
        value = [f"{k}={str(v).lower() if isinstance(v, bool) else v}" for k, v in value.items()]
    if isinstance(value, list):
        return " ".join(f"{flag} {shlex.quote(str(item))}" for item in value)
    return f"{flag} {shlex.join(map(str, value if isinstance(value, tuple) else [value]))}"


def _respelled(message: str, known: Collection[str], spell: Callable[[str, Any], str]) -> str:
    def respelled(found: re.Match[str]) -> str:
        name, value = found["name"] or found["bare"], found["value"] or found["given"]
        # Without a value or an underscore, a name may be just a word.
        if not (found["name"] or (name in known and (value or "_" in name))):
            return found[0]
        try:
            return spell(name, ast.literal_eval(value) if value else _NO_VALUE)
        except (ValueError, SyntaxError):
            return f"{spell(name, _NO_VALUE)} {value}"

    return _ARGUMENT.sub(respelled, message)


class _Worded(Exception):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*(as_arguments(a) if isinstance(a, str) else a for a in arguments))


class InputError(_Worded, ValueError):
    """The data or a setting is wrong. The message names the cause."""


class JobError(_Worded, RuntimeError):
    """The machines or the storage failed under a job that was itself in order."""


class Cancelled(JobError):
    """The job was asked to stop."""


class MissingExtra(ImportError):
    """An optional dependency is not installed, or is broken."""


class ConvergenceWarning(UserWarning):
    """The fit reached `max_iter` before it settled."""


class InputWarning(UserWarning):
    """Part of the input was skipped, or holds nothing to fit."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Point at the line that called distl1, however deep this is."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
    ours = [level for level, name in enumerate(modules, 1) if name.partition(".")[0] == "distl1"]
    warnings.warn(as_arguments(message), category, stacklevel=ours[-1] + 1)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except Exception as error:  # One that was built for another NumPy raises a ValueError.
        absent = isinstance(error, ModuleNotFoundError) and error.name
        if not (absent and f"{module}.".startswith(f"{absent}.")):
            raise MissingExtra(
                f"this needs {module}, which is installed but fails to import: "
                f"{type(error).__name__}: {error}"
            ) from error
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
