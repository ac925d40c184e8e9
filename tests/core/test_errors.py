"""A message names options as its reader gives them, and a broken extra shows its cause."""

import pickle

import pytest

from distl1.core.errors import InputError, MissingExtra, as_fields, as_flags, require

OPTIONS = {"overwrite", "header", "missing", "long", "sample_dim", "time", "label_columns"}
# As it is written, and then in Python, on the command line and on the service's page.
MESSAGES = [
    ("use --overwrite", "use `overwrite=True`", "use --overwrite", 'use the field "overwrite"'),
    ("(--no-header)", "(`header=False`)", "(--no-header)", '(the field "header" as false)'),
    ("--missing 'n d'", "`missing='n d'`", "--missing 'n d'", "the field \"missing\" as 'n d'"),
    (
        "--label-columns 3.",
        "`label_columns=3`.",
        "--label-columns 3.",
        'the field "label_columns" as 3.',
    ),
    ("`long=('a b', 1)`", "`long=('a b', 1)`", "--long 'a b' 1", "the field \"long\" as 'a b', 1"),
    (
        "give time='rows'",
        "give time='rows'",
        "give --time rows",
        "give the field \"time\" as 'rows'",
    ),
    ("sample_dim is 4", "sample_dim is 4", "--sample-dim is 4", 'the field "sample_dim" is 4'),
    ("raise --job-memory", "raise `job_memory`", "raise --job-memory", "raise --job-memory"),
    (
        "--storage-options anon=true",
        "`storage_options={'anon': True}`",
        "--storage-options anon=true",
        "--storage-options anon=true",
    ),
]


@pytest.mark.parametrize(("written", "python", "flags", "fields"), MESSAGES)
def test_each_reader_gets_its_own_names(written, python, flags, fields):
    error = pickle.loads(pickle.dumps(InputError(written)))
    assert str(error) == python
    assert as_flags(str(error), OPTIONS) == flags
    assert as_fields(str(error), OPTIONS) == fields


@pytest.mark.parametrize(
    "message",
    [
        "the column's cell '--overwrite' or 'a `time` b' is no number",
        "a--b.csv, --old.csv and time=2020/part.csv do not exist",
        "the time is missing from sea_level",
    ],
)
def test_the_users_own_text_stays(message):
    assert as_flags(as_fields(str(InputError(message)), OPTIONS), OPTIONS) == message


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import absent_dependency", "No module named 'absent_dependency'"),
        ("raise ImportError('libgdal.so is gone')", "libgdal.so is gone"),
        ("raise ValueError('numpy.dtype size changed')", "dtype size changed"),
    ],
)
def test_a_broken_extra_shows_its_cause(tmp_path, monkeypatch, source, cause):
    (tmp_path / "broken_extra.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(MissingExtra, match=f"installed but fails to import: .*{cause}"):
        require("broken_extra", "geo")
    with pytest.raises(MissingExtra, match="not installed: install distl1 with its 'geo' extra"):
        require("absent_extra.part", "geo")
