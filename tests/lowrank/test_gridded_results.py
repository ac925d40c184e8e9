"""Stored results and imports of gridded inputs, from this release and from 0.1."""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import distl1
from distl1.io.inputs.layout import Layout
from tests.grids import CUBE, ocean, save_what_0_1_misread
from tests.helpers import files_in
from tests.sources import restored, same

AS_0_1_READ_IT = {
    "bands.tif": np.moveaxis(CUBE, 0, -1),
    "hyperstack.tif": np.stack([CUBE, CUBE + 1000], 1).reshape(24, 6, 8),
    "scaled.tif": CUBE[0],
    "valid-time.nc": CUBE[None],
    "unsigned.nc": CUBE[:2, 3].astype("i1") + np.int8(60),
}


@pytest.mark.parametrize("name", AS_0_1_READ_IT)
def test_a_result_of_0_1_sees_its_input_as_it_was_fitted(tmp_path, name):
    save_what_0_1_misread(tmp_path)
    shutil.unpack_archive(Path(__file__).with_name("misread-by-0.1.zip"), tmp_path)
    header = tmp_path / f"{name}.zarr/zarr.json"
    header.write_text(header.read_text().replace("/data/", f"{tmp_path.as_posix()}/"))
    distl1.load(header.parent).save(tmp_path / "saved again")
    with warnings.catch_warnings(action="error", category=distl1.InputWarning):
        for fit in (
            distl1.load(header.parent),
            distl1.load(tmp_path / "saved again", source=tmp_path / name),
        ):
            same(fit.impute(), AS_0_1_READ_IT[name])
            assert abs(fit.residual()).sum().compute() == pytest.approx(fit.objective, 1e-3, 1e-3)
    fit.export(tmp_path / "out.nc", "imputed")
    same(xr.load_dataarray(tmp_path / "out.nc"), AS_0_1_READ_IT[name])


@pytest.mark.parametrize(
    ("name", "cause"), [("hyperstack.tif", "shape was"), ("scaled.tif", "the data .* differs")]
)
def test_a_fit_of_0_1_is_not_resumed_on_another_reading(tmp_path, name, cause):
    save_what_0_1_misread(tmp_path)
    shutil.unpack_archive(Path(__file__).with_name("misread-by-0.1.zip"), tmp_path)
    output = tmp_path / f"{name}.zarr"
    header = json.loads((output / "zarr.json").read_text())
    job = header["attributes"]["distl1_result"]
    job["complete"] = False
    (output / "zarr.json").write_text(json.dumps(header))
    before = files_in(output)
    with pytest.raises(distl1.InputError, match=f"cannot resume .*: {cause}"):
        distl1.factorize(tmp_path / name, **job["settings"], output=output, resume=True)
    assert files_in(output) == before


def test_a_layout_pickled_by_0_1_opens():
    """An `L1PCA` holds one."""
    state = b"(dVshape\n(I3\nI2\ntsVdims\n(Va\nVb\ntsVcoords\n(dsVattrs\n(dsb."
    layout = pickle.loads(b"ccopyreg\n__newobj__\n(cdistl1.storage.layout\nLayout\ntR" + state)
    assert isinstance(layout, Layout) and layout.along(0).matrix_shape == (2, 3)


def test_an_import_and_a_layout_of_version_2_stay_readable(tmp_path):
    """It is of two daily files, with the valid range 0 to 90."""
    shutil.unpack_archive(Path(__file__).with_name("imported-v2.zip"), tmp_path / "in")
    source, expected = distl1.read(tmp_path / "in"), ocean(CUBE[:2])
    xr.testing.assert_equal(restored(source).drop_vars("crs"), expected.sst.where(CUBE[:2] <= 90))
    assert source.layout.metadata.valid_range == (0, 90)
    distl1.factorize(source, 1).export(tmp_path / "out", "imputed")
    day = xr.load_dataset(tmp_path / "out/d1.nc")
    same(day.time_bounds, expected.time_bounds[1:])
    assert day.attrs == expected.attrs
