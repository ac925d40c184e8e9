import pickle
import subprocess
import sys
import tracemalloc

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr

from distl1.core.errors import InputError, JobError, MissingExtra
from distl1.io.readers import open_source
from tests.sources import ALL, columns, numbers, read, restored, same, values

nan = np.nan


def save_mat73(path, **variables):
    """As MATLAB does: HDF5 behind a header, with every array transposed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            if scipy.sparse.issparse(array):
                node = file.create_group(name)
                node.attrs["MATLAB_sparse"] = array.shape[0]
                node.update(data=array.data, ir=array.indices, jc=array.indptr)
            else:
                node = file.create_dataset(name, data=array.T)
            node.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(path, **variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def save_netcdf(path, **variables):
    xr.Dataset({k: (list("abc")[: v.ndim], v) for k, v in variables.items()}).to_netcdf(path)


SAVERS = {
    "plain.npz": np.savez,
    "deflated.npz": np.savez_compressed,
    "v5.mat": lambda path, **variables: scipy.io.savemat(path, variables),
    "v73.mat": save_mat73,
    "x.h5": save_hdf5,
    "x.nc": save_netcdf,
}


@pytest.mark.parametrize("name", SAVERS)
def test_variables_and_masks(tmp_path, name):
    X, path = numbers(7, 5), tmp_path / name
    SAVERS[name](path, M=np.asfortranarray(X), W=X % 2, other=X + 1)
    source = pickle.loads(pickle.dumps(open_source(path)))
    same(source.read(slice(4, 6), slice(1, 4))[0], np.where(X % 2, X, nan)[4:6, 1:4])
    same(values(source), np.where(X % 2, X, nan))
    same(read(path, variable="other"), X + 1)
    same(read(path, mask_variable="", variable="M"), X)
    same(read(path, variable="other", mask_variable="M"), np.where(X, X + 1, nan))
    same(read(X, path), np.where(X % 2, X, nan))
    with pytest.raises(InputError, match=r"no variable 'Q', only .*other \(7 x 5\)"):
        open_source(path, variable="Q")


def test_x_is_the_data_unless_it_is_half_of_a_mesh(tmp_path):
    np.savez(path := tmp_path / "a.npz", X=numbers(2, 2), extra=numbers(2, 2, 2))
    same(read(path), numbers(2, 2))
    np.savez(path, X=numbers(2, 2), Y=numbers(2, 2), field=numbers(3, 2, 2))
    same(read(path), columns(numbers(3, 2, 2)))


def test_a_wind_is_no_mask(tmp_path):
    np.savez(tmp_path / "wind.npz", U=numbers(2, 2), W=-numbers(2, 2))
    with pytest.raises(InputError, match=r"`variable`: U \(2 x 2\), W"):
        open_source(tmp_path / "wind.npz")
    assert open_source(tmp_path / "wind.npz", variable="U").mask is None


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
def test_matlab_stacks_scalars_and_sparse_matrices(tmp_path, name):
    stack, path = numbers(3, 4, 5), tmp_path / name
    SAVERS[name](path, frames=stack, rate=np.ones((1, 1)))
    same(read(path), stack.reshape(12, 5))
    eye = scipy.sparse.csc_array(np.eye(2))
    SAVERS[name](path, M=np.ones((2, 2)), W=eye)
    same(read(path), [[1, nan], [nan, 1]])
    with pytest.raises(InputError, match="zero or missing"):
        open_source(path, variable="W")


def test_a_field_of_a_matlab_struct(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"run": {"title": "a", "data": numbers(3, 4)}})
    same(read(tmp_path / "s.mat"), numbers(3, 4))
    same(read(tmp_path / "s.mat", variable="run/data"), numbers(3, 4))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_npy(tmp_path, order, axis):
    X = numbers(4, 5, 6, dtype=">i2")
    np.save(tmp_path / "x.npy", np.asarray(X, order=order))
    box = slice(7, 17), slice(1, 3)
    same(
        open_source(tmp_path / "x.npy", sample_dim=axis).read(*box)[0],
        read(X, sample_dim=axis)[box],
    )


@pytest.mark.parametrize("name", ["x.npy", "plain.npz", "v73.mat", "x.h5", "x.nc"])
def test_large_files_are_read_in_parts(tmp_path, name):
    X = np.arange(4e6, dtype=np.float32).reshape(4, -1)
    SAVERS.get(name, lambda path, X: np.save(path, X))(tmp_path / name, X=X)
    read(tmp_path / name)  # Imports would count as memory.
    tracemalloc.start()
    block = open_source(tmp_path / name).read(slice(1, 3), slice(5000, 6000))[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    same(block, X[1:3, 5000:6000])
    assert peak < X.nbytes / 10


@pytest.mark.parametrize(
    ("name", "format"), [("a.nc", "NETCDF3_CLASSIC"), ("a.nc", "NETCDF4"), ("a.h5", "NETCDF4")]
)
def test_netcdf_is_decoded_as_xarray_does(tmp_path, name, format):
    coords = {
        "time": pd.date_range("2020", periods=3),
        "y": ["a", "bé", "c", "d"],
        "lat": (("y", "x"), numbers(4, 5)),
        "depth": 2.5,
    }
    array = xr.DataArray(numbers(4, 3, 5), coords, ("y", "time", "x"), "t", {"units": "K"})
    packing = {"dtype": "i2", "scale_factor": 0.1, "add_offset": 10, "_FillValue": -32768}
    array.where(array > 5).to_netcdf(tmp_path / name, format=format, encoding={"t": packing})
    source = open_source(tmp_path / name)
    assert source.shape == (20, 3)
    xr.testing.assert_identical(restored(source), xr.load_dataarray(tmp_path / name))


def test_every_way_to_be_missing_in_netcdf(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("a", 2), file.createDimension("b", 3)
        mixed = file.createVariable("mixed", "f4", ("a", "b"), fill_value=-999.9)
        mixed[:] = [[nan, -999.9, 1], [7, 8, -1]]
        mixed.missing_value = np.float32([7, 8])
        file.createVariable("unwritten", "f4", ("a", "b"))[0] = [1, 2, 3]
        counts = file.createVariable("counts", "i1", ("a", "b"), fill_value=-1)
        counts[:] = [[0, -56, -1], [1, 2, 3]]
        counts._Unsigned = "true"
        packed = file.createVariable("packed", "i2", ("a", "b"))
        packed.scale_factor = 0.5
        packed[:] = np.ma.masked_equal([[1, 2, 3], [4, 5, 6]], 2)
        double = file.createVariable("double", "f8", ("a", "b"))
        double[:] = [[1, 1e20, 3], [4, 5, 6]]
        double.setncattr("missing_value", np.float32(1e20))
    for name in ("packed", "double"):
        same(read(path, variable=name), [[1, nan, 3], [4, 5, 6]])
    same(read(path, variable="mixed", missing=-1), [[nan, nan, 1], [nan, nan, nan]])
    same(read(path, variable="unwritten"), [[1, 2, 3], [nan, nan, nan]])
    same(read(path, variable="counts"), [[0, 200, nan], [1, 2, 3]])


def test_netcdf_with_text_labels_that_xarray_has_open(tmp_path):
    coords = {"site": list("abcd"), "kind": list("uvwxyz")}
    xr.DataArray(numbers(4, 6), coords).to_netcdf(path := tmp_path / "a.nc")
    code = """if True:
        import sys, netCDF4, distl1
        held = netCDF4.Dataset(sys.argv[1])
        held["site"][:], held["kind"][:]
        for _ in range(3):
            assert distl1.read(sys.argv[1]).layout.line_labels("site") == list("abcd")
    """
    subprocess.run([sys.executable, "-c", code, path], check=True)  # The fault is a crash.


def test_hdf5_groups_and_open_datasets(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["run/note"] = "text"
        file.create_dataset("run/data", data=numbers(3, 4, 5), chunks=(2, 2, 2)).attrs[
            "_FillValue"
        ] = 0
    expected = columns(np.where(numbers(3, 4, 5), numbers(3, 4, 5), nan))
    same(read(path), expected)
    same(read(path, variable="/run/data"), expected)
    assert open_source(path).chunks == (10, 2)
    with h5py.File(path) as file:
        same(read(file["run/data"]), expected)


@pytest.mark.parametrize("name", [*SAVERS, "x.npy", "classic.nc"])
def test_a_file_that_is_cut_short(tmp_path, name):
    path, X = tmp_path / name, numbers(60, 50)
    if name == "classic.nc":
        xr.DataArray(X).to_netcdf(path, format="NETCDF3_CLASSIC")
    else:
        SAVERS.get(name, lambda path, X: np.save(path, X))(path, X=X)
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(InputError, match=f"cannot read .*{name}"):
        open_source(path)


def test_a_file_that_changes_or_vanishes(tmp_path):
    np.save(path := tmp_path / "x.npy", numbers(3, 3))
    source = open_source(path)
    np.save(path, numbers(4, 4))
    with pytest.raises(JobError, match="has changed"):
        source.read(ALL, ALL)
    path.unlink()
    with pytest.raises(JobError, match=r"x\.npy"):
        source.read(ALL, ALL)


def test_files_that_hold_no_matrix(tmp_path):
    np.save(tmp_path / "pickle.npy", np.array([[{}, {}]]))
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.csr_array(np.eye(2)))
    (tmp_path / "empty.csv").touch()
    (tmp_path / "table.parquet").write_bytes(b"PAR1\0\0")
    (tmp_path / "noise.bin").write_bytes(np.random.default_rng(0).bytes(4000))
    for name, cause in {
        "pickle.npy": "real numbers, not object",
        "sparse.npz": "zero or missing",
        "empty.csv": "is empty",
        "table.parquet": "Parquet",
        "noise.bin": "neither text nor",
    }.items():
        with pytest.raises(InputError, match=cause):
            open_source(tmp_path / name)


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    save_hdf5(tmp_path / "x.h5", X=numbers(2, 2))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingExtra, match="'hdf5' extra"):
        open_source(tmp_path / "x.h5")


@pytest.mark.parametrize("form", ["struct array", "cells", "references"])
def test_a_matlab_movie(tmp_path, form):
    stack, path = numbers(5, 4, 3, dtype="u2"), tmp_path / "movie.mat"
    frames = np.empty((1, 5), [("cdata", "O"), ("colormap", "O")])
    for number, picture in enumerate(stack):
        frames[0, number] = picture, np.empty((0, 0))
    if form == "references":
        save_mat73(path, width=np.ones((1, 1)), **{f"#refs#/{i}": p for i, p in enumerate(stack)})
        with h5py.File(path, "a") as file:
            references = [[file[f"#refs#/{number}"].ref] for number in range(5)]
            file.create_dataset("video/cdata", data=references, dtype=h5py.ref_dtype)
    else:
        video = {"frames": frames if form == "struct array" else frames["cdata"], "width": 3}
        scipy.io.savemat(path, {"video": video})
    same(read(path), columns(stack))
