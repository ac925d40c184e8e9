"""Make a command's flags from the definitions of the options."""

import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from distl1.core.options.checks import alternatives
from distl1.core.options.definition import Option, Options
from distl1.core.options.filling import FillOptions

Given = dict[str, Any]
Command = Callable[..., None]


def flags_of(record: type[Options], *names: str) -> list[Option]:
    """The named options of a record, or all of them."""
    options = record.definitions()
    return [options[name] for name in names or options]


def fill_flags() -> list[Option]:
    """`--time` has always taken one value, so several columns are joined by commas."""
    options = FillOptions.definitions()
    help = f"{options['time'].help} Join several by commas."
    return list((options | {"time": replace(options["time"], type=str | None, help=help)}).values())


def with_flags(**groups: Iterable[Option]) -> Callable[[Command], Command]:
    """Replace each named parameter of a command by the flags of some options.

    The command gets, in that parameter, the values that differ from their defaults.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            for name, options in groups.items():
                values = {o: _given(arguments.pop(o.name), o) for o in options}
                arguments[name] = {o.name: v for o, v in values.items() if v != o.default}
            command(**arguments)

        parameters: list[inspect.Parameter] = []
        for name, own in inspect.signature(command).parameters.items():
            parameters += map(_parameter, groups[name]) if name in groups else [own]
        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in parameters]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate


def _parameter(option: Option) -> inspect.Parameter:
    kind, members = _flag_type(option.type), _members(option.type)
    flag, metavar, help = option.name.replace("_", "-"), option.metavar, option.help
    names, default = [], None if get_origin(kind) is list else option.default
    if kind is bool:
        names = [f"--{flag}" if option.default is False else f"--{flag}/--no-{flag}"]
    elif get_origin(kind) is list:
        help += " May be repeated."
    elif all(get_origin(member) is Literal for member in members):
        metavar = metavar or f"[{'|'.join(c for member in members for c in get_args(member))}]"
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if option.required else default,
        annotation=Annotated[
            kind | None if default is None else kind,
            typer.Option(*names, help=help, metavar=metavar),
        ],
    )


def _members(kind: Any) -> list[Any]:
    return [member for member in alternatives(kind) if member is not type(None)]


def _flag_type(kind: Any) -> Any:
    """Typer takes no unions, so what has several types arrives as text, for `_value`."""
    members = _members(kind)
    for member in members:
        if member is bool:
            return bool
        if get_origin(member) is list:
            return list[_flag_type(get_args(member)[0])]  # type: ignore[misc]
        if get_origin(member) is dict:
            return list[str]
        if get_origin(member) is tuple:
            return tuple[(str,) * len(get_args(member))]  # type: ignore[misc]
    return members[0] if members in ([int], [float]) else str


def _given(given: Any, option: Option) -> Any:
    """A flag that may be repeated has no default of its own, so it gets its option's here."""
    return option.default if given in (None, [], ()) else _value(given, option.type)


def _value(given: Any, kind: Any) -> Any:
    """What a flag's text stands for. Text that fits no type is left for the option's check."""
    members = alternatives(kind)
    if any(get_origin(member) is dict for member in members):
        return given or None
    if isinstance(given, list | tuple):
        parts = get_args(next(m for m in members if get_origin(m) in (list, tuple)))
        return [_value(item, parts[i % len(parts)]) for i, item in enumerate(given)] or None
    if not isinstance(given, str) or (str in members and float not in members):
        return given
    if type(None) in members and given.lower() == "none":
        return None
    for number in (int, float):
        if number in members:
            try:
                return number(given)
            except ValueError:
                continue
    return given
