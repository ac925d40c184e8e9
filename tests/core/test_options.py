"""An option is defined once, and its flag, its job field and its stored form follow."""

import inspect
import json
import pickle
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pydantic
import pytest
import typer
from typer.testing import CliRunner

import distl1
from distl1 import InputError, factorize, load
from distl1.cli.flags import Given, flags_of, with_flags
from distl1.cli.main import app
from distl1.core.options import ReadOptions, Settings
from distl1.core.options.definition import option
from distl1.service.schemas import Submission, job_field
from tests.helpers import assert_same_fit, interrupt, resume


@dataclass(frozen=True)
class Later(Settings):
    """The settings of a release to come, with one option of each kind."""

    side: Literal["rows", "auto"] | None = option("A choice.", None)
    axis: str | None = option("A name.", None)
    limits: tuple[float | None, float | None] | None = option("A pair.", None, metavar="LOW HIGH")
    positive: bool = option("A switch.", False)


LATER = {"side": "auto", "axis": "3", "limits": (-1.5, None), "positive": True}


@pytest.mark.parametrize(
    ("function", "record"),
    [(factorize, Settings), (distl1.read, ReadOptions)],
    ids=["factorize", "read"],
)
def test_the_signature_and_docstring_have_every_option(function, record):
    parameters = inspect.signature(function).parameters
    documented = re.findall(
        r"\w+", " ".join(re.findall(r"(?m)^[\w, ]+$", inspect.getdoc(function)))
    )
    for name, defined in record.definitions().items():
        default = inspect.Parameter.empty if defined.required else defined.default
        assert parameters[name].default == default and name in documented
        assert defined.check or parameters[name].annotation == defined.type


def test_read_has_no_option_without_a_definition():
    assert {*inspect.signature(distl1.read).parameters} == {"X", "mask", *ReadOptions.definitions()}


def test_the_commands_and_the_job_have_every_option():
    commands = typer.main.get_command(app).commands
    flags = {name: {p.name for p in command.params} for name, command in commands.items()}
    model, reading = set(Settings.definitions()), set(ReadOptions.definitions())
    for job in (flags["submit"], set(Submission.model_fields)):
        assert (model | reading) - job == {"storage_options"}
    assert model <= flags["fit"] and reading <= flags["fit"] & flags["import"] & flags["info"]


def parsed(line, *names):
    program, seen = typer.Typer(), []

    @program.command()
    @with_flags(model=flags_of(Later, *names))
    def command(model: Given) -> None:
        seen.append(model)

    CliRunner().invoke(program, line)
    return seen[0] if seen else "refused"


def test_a_new_option_becomes_a_flag():
    flags = "--rank 2 --side auto --axis 3 --limits -1.5 none --positive"
    assert Later.checked(parsed(flags)) == Later(rank=2, **LATER)
    assert parsed("--rank auto") == {"rank": "auto"}


def test_a_command_chooses_its_options():
    assert parsed("--axis t", "axis", "limits") == {"axis": "t"}
    assert parsed("--side auto", "axis", "limits") == "refused"


def test_a_new_option_becomes_a_field_of_a_job_and_is_stored():
    fields = {name: job_field(defined) for name, defined in Later.definitions().items()}
    model = pydantic.create_model("Later", __config__=Submission.model_config, **fields)
    settings = Later(rank=2, **LATER)
    stored = json.loads(json.dumps(settings.to_json()))
    assert stored == settings.to_json() and Later.from_json(stored) == settings
    assert Later.checked(dict(model.model_validate(stored))) == settings
    with pytest.raises(pydantic.ValidationError, match="limits"):
        model.model_validate(stored | {"limits": ["1", 2]})


@pytest.mark.parametrize(
    ("name", "value"),
    [("side", "up"), ("axis", 3), ("limits", (1,)), ("limits", (0, np.nan)), ("positive", "no")],
    ids=repr,
)
def test_a_new_option_is_checked(name, value):
    with pytest.raises(InputError, match=f"{name} must be"):
        Later.checked({"rank": 1, name: value})


def rewrite_settings(store, change):
    metadata = json.loads((store / "zarr.json").read_text())
    header = metadata["attributes"]["distl1_result"]
    header["settings"] = change(header["settings"])
    (store / "zarr.json").write_text(json.dumps(metadata))


def test_a_store_without_an_option_resumes_and_opens_with_its_default(X, out):
    interrupt(X, 2, after=3, output=out)
    rewrite_settings(out, lambda stored: {"rank": stored["rank"]})
    fit, iterations = resume(X, 2, output=out)
    assert iterations[0] == 4
    rewrite_settings(out, lambda stored: {"rank": stored["rank"]})
    assert load(out).settings == Settings(rank=2)
    assert_same_fit(load(out), fit)
    with pytest.raises(InputError, match="seed was 0, not 1"):
        resume(X, 2, output=out, seed=1)


def test_a_store_with_an_unknown_option_asks_for_an_upgrade(X, out):
    factorize(X, 2, output=out)
    rewrite_settings(out, lambda stored: stored | {"colour": "blue"})
    with pytest.raises(InputError, match=r"colour.*upgrade"):
        load(out)


def test_settings_pickled_by_release_0_1_open():
    pickled = b"ccopyreg\n__newobj__\n(cdistl1.records\nSettings\ntR(dVrank\nI3\nsb."
    assert pickle.loads(pickled) == Settings(rank=3)
