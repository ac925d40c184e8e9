"""The module names of earlier releases stay importable."""

import importlib
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import distl1
from distl1.legacy import MOVED
from distl1.storage.atomic import is_draft


@pytest.mark.parametrize("old", MOVED)
def test_an_old_module_has_the_classes_of_its_successors(old):
    module = importlib.import_module(f"distl1.{old}")
    for home in (importlib.import_module(f"distl1.{name}") for name in MOVED[old]):
        for name, value in vars(home).items():
            if isinstance(value, type) and value.__module__ == home.__name__:
                assert getattr(module, name) is value


def test_old_imports_give_the_public_objects():
    from distl1.api.factorization import Factorization
    from distl1.api.fill import fill
    from distl1.errors import InputError
    from distl1.estimator import L1PCA

    assert (Factorization, fill, L1PCA) == (distl1.Factorization, distl1.fill, distl1.L1PCA)
    assert InputError is distl1.errors.InputError is distl1.InputError


@pytest.mark.parametrize("name", ["distl1.nothing", "distl1.api.nothing", "distl1.errors.nothing"])
def test_a_module_that_never_was_is_not_found(name):
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module(name)


def test_a_fresh_process_unpickles_without_importing_distl1_first(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("release-0.2.zip"), tmp_path)
    program = """
import pathlib, pickle, sys
for path in sys.argv[1:]:
    print(type(pickle.loads(pathlib.Path(path).read_bytes())).__name__)
"""
    paths = [tmp_path / f"{name}.pickle" for name in ("skewed", "pca", "array")]
    printed = subprocess.check_output([sys.executable, "-c", program, *paths], text=True)
    assert printed.split() == ["L1Imputer", "L1PCA", "Factorization"]


def test_a_draft_that_release_0_1_left_is_known():
    assert is_draft(f"checkpoint.npz.{'0a' * 16}.partial", "checkpoint.npz")
    assert not is_draft("checkpoint.npz.mine.partial", "checkpoint.npz")
