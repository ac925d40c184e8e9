"""What release 0.2 pickled or left unfinished gives the answers that it gave there."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import distl1
from tests.legacy import release_0_2
from tests.legacy.release_0_2 import fit_answers, pca_answers, unpickled

pytestmark = [
    pytest.mark.filterwarnings("error:this is not the input"),
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),
]


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("release-0.2.zip"), tmp_path)
    release_0_2.set_file_times(tmp_path)
    return tmp_path


def stored(folder, name):
    with np.load(folder / f"{name}.npz") as answers:
        return dict(answers)


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        tolerance = 1e-5 if value.dtype == np.float32 else 1e-7
        options = {"rtol": tolerance, "atol": tolerance, "err_msg": name, "strict": True}
        np.testing.assert_allclose(found[name], value, **options)


@pytest.mark.parametrize("name", release_0_2.FITS)
def test_a_pickled_fit_gives_its_answers_and_can_be_kept_again(folder, name):
    fit, expected = unpickled(folder, name), stored(folder, name)
    assert_same(fit_answers(fit), expected)
    assert_same(fit_answers(pickle.loads(pickle.dumps(fit))), expected)
    fit.save(folder / "saved.zarr")
    saved = distl1.load(folder / "saved.zarr")
    np.testing.assert_allclose(saved.reconstruct(), expected["reconstruct"])
    assert saved.summary()["objective"] == fit.summary()["objective"]


@pytest.mark.parametrize("name", release_0_2.FILES)
def test_a_pickled_fit_still_reads_its_file(folder, name):
    residual = np.asarray(unpickled(folder, name).residual())
    assert_same({"residual": residual}, stored(folder, f"{name}.answers"))


@pytest.mark.parametrize("name", ["frame", "csv"])
def test_a_pickled_fit_of_a_table_keeps_its_labels(folder, name):
    filled = unpickled(folder, name).impute(labelled=True)
    assert list(filled.select_dtypes("number")) == list("abcdefghijkl")
    assert "2020-01-02" in str(filled.index[1])


@pytest.mark.parametrize("name", ["dataarray", "netcdf"])
def test_a_pickled_fit_of_a_grid_keeps_its_coordinates(folder, name):
    filled = unpickled(folder, name).impute(labelled=True)
    assert filled.dims == ("time", "lat", "lon") and filled.attrs["units"] == "K"
    assert filled.time[1] == np.datetime64("2020-01-02") and list(filled.lat) == [10, 11, 12]


@pytest.mark.parametrize("name, output", [("csv", "out.csv"), ("netcdf", "out.nc")])
def test_a_pickled_fit_of_a_file_exports_one_like_it(folder, name, output):
    unpickled(folder, name).export(folder / output, "imputed")
    written = distl1.read(folder / output)
    values = written.layout.fold(written.read(slice(None), slice(None))[0])
    np.testing.assert_allclose(values, stored(folder, name)["impute"], atol=0.01)


@pytest.mark.parametrize("name", release_0_2.PCAS)
def test_a_pickled_l1pca_gives_its_answers(folder, name):
    pca, expected = unpickled(folder, name), stored(folder, name)
    X = expected.pop("X")
    assert_same(pca_answers(pca, X), expected)
    assert pca.fit(X).n_features_in_ == 12  # It has every parameter that was added since.


@pytest.mark.parametrize("name", release_0_2.IMPUTERS)
def test_a_pickled_imputer_gives_its_answers(folder, name):
    imputer, expected = unpickled(folder, name), stored(folder, name)
    X = expected.pop("X")
    for it in (imputer, pickle.loads(pickle.dumps(imputer))):
        assert_same({"filled": it.transform(X)}, expected)
    assert imputer.get_params().keys() == distl1.L1Imputer().get_params().keys()


@pytest.mark.parametrize("name", release_0_2.STOPPED_FILLS)
def test_a_stopped_fill_goes_on_to_the_same_result(folder, name):
    expected, output, phases = stored(folder, name), folder / f"{name}.npy", []
    assert len(list(folder.glob(f"{name}.npy.unfinished/blocks/*.npy"))) == 2
    options = release_0_2.STOPPED_FILLS[name] | {"progress": lambda at: phases.append(at.phase)}
    distl1.fill(expected.pop("X"), output=output, resume=True, **options)
    assert "learn" not in phases
    assert_same({"filled": np.load(output)}, expected)
