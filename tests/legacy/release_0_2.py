"""What release-0.2.zip holds, and how release 0.2 made it. Never make it again with a later one.

With that release on the path, `python tests/legacy/release_0_2.py OUT` writes OUT.zip. It has each
pickle as NAME.pickle, the files that they read, the stopped fills, and in a .npz 0.2's answers.
"""

import contextlib
import os
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
import zarr

import distl1

FITS = ("array", "frame", "dataarray", "sparse", "zarr", "csv", "netcdf", "loaded")
# Each reader leaves other classes in the pickle of a fit.
FILES = ("a.npy", "a.npz", "a.h5", "a.mat", "a.mtx", "a.parquet", "a.xlsx", "a.tif", "pngs", "days")
PCAS = ("pca", "pca-auto", "pca-uncentred")
# Named for the part of the model that 0.2 chose for each. Only a fill has time.
IMPUTERS = ("plain", "skewed", "similar", "counts", "bounded", "repair")
STOPPED_FILLS = {
    "time-in-lines": {"time": "rows", "repair": True, "bounds": (-4, 40)},
    "time-in-features": {"time": "columns"},
    "timeless": {},
}


def set_file_times(folder):
    """A fit refuses an input whose time of change is new, and a zip file does not restore that."""
    for path in folder.rglob("*"):
        os.utime(path, (1e9, 1e9))


def dump(value, folder, name):
    """A plain pickle, but for the paths in `folder`, which are kept relative to it."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, it):
            if isinstance(it, str | Path) and str(folder) in str(it):
                return isinstance(it, Path), str(it).split(str(folder))
            return None

    with (folder / f"{name}.pickle").open("wb") as file:
        Pickler(file).dump(value)


def unpickled(folder, name):
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, kept):
            is_path, parts = kept
            return (Path if is_path else str)(str(folder).join(parts))

    with (folder / f"{name}.pickle").open("rb") as file:
        return Unpickler(file).load()


def fit_answers(fit):
    arrays = ("U", "V", "offset", "row_counts", "column_counts", "row_scores", "column_scores")
    views = ("reconstruct", "impute", "repair", "residual", "outliers")
    found = {name: getattr(fit, name) for name in arrays if getattr(fit, name) is not None}
    found |= {name: getattr(fit, name)() for name in views}
    found["predict"] = fit.predict([0, 3], [2, 1])
    return {k: v.toarray() if hasattr(v, "toarray") else np.asarray(v) for k, v in found.items()}


def pca_answers(pca, X):
    scores = pca.transform(X)
    return {"scores": scores, "back": pca.inverse_transform(scores), "score": pca.score(X)}


def _damaged(clean, rng, noise=0.05):
    X = clean + noise * rng.normal(size=clean.shape)
    X[rng.random(X.shape) < 0.02] += 25
    return np.where(rng.random(X.shape) < 0.12, np.nan, X.round(2))


def _make_fits(folder, rng):
    X = _damaged(rng.uniform(1, 2, (24, 2)) @ rng.uniform(1, 3, (2, 12)), rng)
    days = pd.date_range("2020-01-01", periods=24, name="time")
    frame = pd.DataFrame(X, days, list("abcdefghijkl"))
    coords = {"time": days, "lat": [10.0, 11, 12], "lon": [1.0, 2, 3, 4]}
    cube = xr.DataArray(X.reshape(24, 3, 4), coords, name="sst", attrs={"units": "K"})
    zarr.create_array(folder / "in.zarr", data=X, chunks=(12, 12))
    frame.assign(site="north").to_csv(folder / "in.csv")
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}
    cube.to_netcdf(folder / "in.nc", encoding={"sst": packing})
    set_file_times(folder)
    distl1.factorize(X, 2, center="rows", output=folder / "result.zarr")
    fits = {
        "array": distl1.factorize(X, "auto", mask=rng.integers(1, 3, X.shape), bounds=(0, 20)),
        "frame": distl1.factorize(frame, 2, center="columns", scale="columns", time="rows"),
        "dataarray": distl1.factorize(cube, 2, loss="huber"),
        "sparse": distl1.factorize(scipy.sparse.csr_array(np.nan_to_num(X)), 2, absent="missing"),
        "zarr": distl1.factorize(folder / "in.zarr", 2, nonnegative=True),
        "csv": distl1.factorize(folder / "in.csv", 2, method="l1"),
        "netcdf": distl1.factorize(folder / "in.nc", 2),
        "loaded": distl1.load(folder / "result.zarr", source=X),
    }
    for name, fit in fits.items():
        dump(fit, folder, name)
        np.savez(folder / name, **fit_answers(fit))
    pcas = distl1.L1PCA(2), distl1.L1PCA("auto"), distl1.L1PCA(2, center=False)
    for name, pca in zip(PCAS, pcas, strict=True):
        dump(pca.fit(frame.to_numpy()[:18]), folder, name)
        np.savez(folder / name, X=X, **pca_answers(pca, X))


def _make_fits_of_files(folder, rng):
    import h5py
    import scipy.io
    import tifffile
    from PIL import Image

    cube = (rng.integers(1, 9, (6, 1, 1)) * rng.integers(1, 20, (4, 5))).astype("u1")
    cube += rng.integers(0, 3, cube.shape, "u1")
    X = cube.reshape(6, 20).T.astype(float)
    np.save(folder / "a.npy", X)
    np.savez_compressed(folder / "a.npz", X=X)
    with h5py.File(folder / "a.h5", "w") as file:
        file["X"] = X
    scipy.io.savemat(folder / "a.mat", {"X": X})
    scipy.io.mmwrite(folder / "a.mtx", X)
    pd.DataFrame(X, columns=list("abcdef")).to_parquet(folder / "a.parquet")
    pd.DataFrame(X, columns=list("abcdef")).to_excel(folder / "a.xlsx", index=False)
    tifffile.imwrite(folder / "a.tif", cube, photometric="minisblack")
    for name in ("pngs", "days"):
        (folder / name).mkdir()
    for day, picture in zip(pd.date_range("2020", periods=6), cube, strict=True):
        Image.fromarray(picture).save(folder / f"pngs/{day.day}.png")
        grid = xr.DataArray(picture[None] * 1.0, {"time": [day]}, ("time", "y", "x"), name="sst")
        grid.to_netcdf(folder / f"days/{day.day}.nc")
    set_file_times(folder)
    for name in FILES:
        fit = distl1.factorize(folder / name, 1)
        dump(fit, folder, name)
        np.savez(folder / f"{name}.answers.npz", residual=np.asarray(fit.residual()))


def _make_imputers(folder, rng):
    flat = rng.normal(size=(260, 2)) @ rng.normal(size=(2, 6))
    angles = rng.uniform(0, 2 * np.pi, (260, 1))
    counts = np.round(np.maximum(flat - 0.5, 0) * 2) * (rng.random(flat.shape) < 0.6)
    tables = {
        "plain": (_damaged(flat, rng).astype(np.float32), {}),
        "skewed": (_damaged(np.exp(flat / flat.std(axis=0)), rng, 0.01), {}),
        "similar": (_damaged(np.sin(angles * np.arange(1, 7)), rng), {}),
        "counts": (np.where(rng.random(flat.shape) < 0.12, np.nan, counts), {}),
        "bounded": (_damaged(flat, rng), {"bounds": (-1.5, 2)}),
        "repair": (_damaged(flat, rng), {"repair": True}),
    }
    for name, (X, options) in tables.items():
        imputer, new = distl1.L1Imputer(**options).fit(X[:200]), X[200:]
        new[0] = np.nan
        dump(imputer, folder, name)
        np.savez(folder / name, X=new, filled=imputer.transform(new))


def _make_stopped_fills(folder, rng):
    from distl1.methods.filling import blocks

    from distl1.storage.filled_blocks import FilledBlocks

    def walks(steps, count):
        return rng.normal(size=(steps, count)).cumsum(axis=0) / 5

    inputs = {
        "time-in-lines": _damaged(walks(700, 2) @ rng.normal(size=(2, 4)) + walks(700, 4), rng),
        "time-in-features": _damaged(walks(16, 200).T, rng, 0.01),
        "timeless": _damaged(rng.normal(size=(300, 2)) @ rng.normal(size=(2, 5)), rng),
    }
    blocks.BLOCK_ENTRIES, blocks.FEWEST_STEPS, put = 500, 160, FilledBlocks.put

    def put_two(self, start, values):
        if len(list(Path(self.folder).glob("*.npy"))) == 2:
            raise KeyboardInterrupt
        put(self, start, values)

    for name, options in STOPPED_FILLS.items():
        X = inputs[name]
        np.savez(folder / name, X=X, filled=distl1.fill(X, **options))
        FilledBlocks.put = put_two
        with contextlib.suppress(KeyboardInterrupt):
            distl1.fill(X, output=folder / f"{name}.npy", **options)
        FilledBlocks.put = put


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for make in (_make_fits, _make_fits_of_files, _make_imputers, _make_stopped_fills):
            make(Path(scratch), np.random.default_rng(0))
        shutil.make_archive(sys.argv[1], "zip", scratch)
