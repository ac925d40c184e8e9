"""List what a program can rely on, one fact to a line.

`python tests/legacy/public_surface.py` prints the listing of the distl1 that is imported. A release
stores its own beside this file, as public-VERSION.txt.
"""

import dataclasses
import inspect

import numpy as np
import typer

import distl1
from distl1.cli.main import app
from distl1.service.routes import make_app

# Code outside the project can catch these by their bases.
ERRORS = ("Cancelled", "ConvergenceWarning", "InputError", "InputWarning", "JobError")
LAYOUT = ("shape", "dims", "sample_dim", "sample_shape", "image_shape", "coords", "attrs", "name")


def arguments(name, function):
    yield f"{name}()"
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = position if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else "keyword"
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{name}({place}: {parameter.name}{default})"


def members(name, instance, only=None):
    for member in only or dir(instance):
        if member.startswith("_") or not hasattr(instance, member):
            continue
        value = getattr(instance, member)
        if inspect.ismethod(value) and value.__module__.startswith("distl1"):
            yield from arguments(f"{name}.{member}", value)
        elif not inspect.ismethod(value):
            yield f"{name}.{member}"


def python():
    yield from (f"distl1.{name}" for name in dir(distl1))
    for name in ("factorize", "fill", "load", "read", "L1PCA", "L1Imputer"):
        yield from arguments(name, getattr(distl1, name))
    for name in ERRORS:
        yield from (f"{name} is a {base.__name__}" for base in getattr(distl1, name).__mro__[1:])
    X, reports = np.outer(np.arange(1.0, 13), np.arange(1.0, 11)), []
    fit = distl1.factorize(X, "auto", progress=reports.append)
    yield from members("fit", fit)
    yield from members("fit.plot", fit.plot)
    yield from members("fit.layout", fit.layout, (*LAYOUT, "fold", "label"))
    yield from members("source", fit.source, ("shape", "dtype", "layout"))
    yield from members("L1PCA", distl1.L1PCA(1).fit(X))
    yield from members("L1Imputer", distl1.L1Imputer().fit(X))
    _, summary = distl1.fill(np.where(X == 7, np.nan, X), return_summary=True)
    yield from (f"fill's summary[{key!r}]" for key in summary)
    yield from (f"fit.summary()[{key!r}]" for key in fit.summary())
    records = {"settings": fit.settings, "trial": fit.rank_curve[0], "progress": reports[0]}
    for name, record in records.items():
        yield from (f"{name}[{i}]: {f.name}" for i, f in enumerate(dataclasses.fields(record)))


def command_line():
    root = typer.main.get_command(app)
    for name, command in {"distl1": root, **root.commands}.items():
        yield f"$ {name}"
        positional = [p for p in command.params if p.param_type_name == "argument"]
        for parameter in command.params:
            default = "required" if parameter.required else f"= {parameter.default}"
            if parameter in positional:
                yield f"$ {name} argument {positional.index(parameter)} {default}"
                continue
            kind = "switch" if parameter.is_flag else "repeated" if parameter.multiple else "value"
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"$ {name} {flag} {kind} {default}"
                yield from [f"$ {name} {flag} value {default}"] * parameter.multiple
                yield from [f"$ {name} {flag} from {parameter.envvar}"] * bool(parameter.envvar)


def service():
    class Unused:
        metrics = None

    schema = make_app(Unused(), None).openapi()
    for path, operations in schema["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield from (f"{route} answers {status}" for status in operation["responses"])
            yield from (f"{route} takes {p['name']}" for p in operation.get("parameters", ()))
    for model in ("Submission", "FillSubmission", "Job", "JobPage", "Curve", "Problem"):
        described = schema["components"]["schemas"][model]
        for name, field in described["properties"].items():
            default = "required" if name in described["required"] else f"= {field.get('default')}"
            yield f"{model}.{name} {default}"
            for kind in field.get("anyOf", [field]):
                for value in kind.get("enum") or [kind.get("const") or kind.get("type", "object")]:
                    yield f"{model}.{name} may be {value}"


def listing():
    return {*python(), *command_line(), *service()}


if __name__ == "__main__":
    print("\n".join(sorted(listing())))
