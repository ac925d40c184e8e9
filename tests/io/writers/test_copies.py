"""In its own format, an array file comes back with nothing changed but its gaps.

Each test draws files from a seed with the format's own library, and reads them back with it.
"""

import warnings

import dask.array as da
import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
import scipy.sparse
import tifffile
import zarr
from PIL import Image, PngImagePlugin

from distl1.core.errors import InputWarning
from distl1.impute.variables import open_to_fill
from distl1.io import writers
from distl1.io.inputs.encoding import Encoding
from distl1.io.writers import streaming
from tests.grids import save_geotiff, save_variable
from tests.sources import same, values

pytestmark = pytest.mark.filterwarnings("error::distl1.core.errors.InputWarning")
SHAPE, GAP = (5, 18, 20), 99


@pytest.fixture(params=range(6))
def rng(request, monkeypatch):
    monkeypatch.setattr(streaming, "BYTES_AT_ONCE", [6000, 2**25][request.param % 2])
    return np.random.default_rng(request.param)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def gappy(rng, dtype, shape=SHAPE):
    """Numbers below 90, with GAP in a fifth of the cells. No float32 holds the 64-bit ones."""
    numbers = (90 * rng.random(shape)).astype(dtype)
    if numbers.dtype.kind in "iu" and numbers.itemsize == 8:
        numbers += 2**60
    numbers[rng.random(shape) < 0.2] = GAP
    return numbers


def fill(path, output, value=40.0, **options):
    """The way of a fill, with one value in place of the model's."""
    source = open_to_fill(path, None, output, None, None, **options)
    filled = (np.nan_to_num(values(it), nan=value) for it in (source, *source.others))
    matrix, *beside = (da.from_array(it, chunks=(70, -1)) for it in filled)
    writers.check_like(source, output)
    writers.write_like(source, matrix, output, beside=beside)
    return output


def only_gaps_differ(old, new, stored=40):
    assert old.dtype == new.dtype and (old == GAP).any()
    same(new, np.where(old == GAP, stored, old))


def netcdf_contents(group, skipped=()):
    """All that the library tells of a group, as text."""
    group.set_auto_maskandscale(False)
    found = [group.data_model, group.__dict__, group.dimensions, group.enumtypes, group.cmptypes]
    for name, it in group.variables.items():
        if name not in skipped:
            found += [name, it.datatype, it.dimensions, it.__dict__, it.filters(), it.chunking()]
            found += [] if name == "v" else [it[...].tolist()]
    return repr(found + [netcdf_contents(child) for child in group.groups.values()])


def save_netcdf(path, rng, stored, **attrs):
    model = pick(rng, "NETCDF4", "NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_64BIT_OFFSET")
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.setncatts({"title": "é", "version": np.int16(3)})
        for dim, size in zip("tyx", (pick(rng, None, SHAPE[0]), *SHAPE[1:]), strict=True):
            file.createDimension(dim, size)
        packing = {"compression": "zlib", "complevel": 7, "chunksizes": (2, 7, 20)}
        packing = pick(rng, {}, packing) if model.startswith("NETCDF4") else {}
        v = file.createVariable("v", stored.dtype, tuple("tyx"), fill_value=GAP, **packing)
        v[:] = stored
        v.setncatts({"units": "K"} | attrs)
        file.createVariable("depth", "f4", ("y", "x"))[:] = rng.random(SHAPE[1:])
        if model == "NETCDF4":
            flags = file.createEnumType("u1", "flag_t", {"good": 0, "bad": 1, "none": 255})
            file.createVariable("flag", flags, ("t",), fill_value=255)[:] = [0, 1, 255, 0, 0]
            pair = file.createCompoundType(np.dtype([("a", "i4"), ("b", "f8")]), "pair_t")
            inner = file.createGroup("inner")
            inner.createVariable("pairs", pair, ("x",))[:] = np.ones(20, pair.dtype)
            inner.createVariable("quality", flags, ("x",))[:] = np.ones(20, "u1")
            if rng.random() < 0.5:
                inner.createVariable("names", str, ("t",))[:] = np.array(list("abcdé"), object)
    return path


def test_netcdf(tmp_path, rng):
    stored = gappy(rng, pick(rng, "i1", "i2", "i4", "f4", "f8"))
    attrs = pick(rng, {}, {"scale_factor": 0.5, "add_offset": 10.0, "valid_min": 0})
    path = save_netcdf(tmp_path / "in.nc", rng, stored, **attrs)
    with netCDF4.Dataset(fill(path, tmp_path / "out.nc")) as new, netCDF4.Dataset(path) as old:
        assert netcdf_contents(new) == netcdf_contents(old)
        only_gaps_differ(stored, new["v"][:], 60 if attrs else 40)


def test_netcdf_is_unpacked_for_a_fill_that_does_not_fit(tmp_path, rng):
    stored = gappy(rng, "i1")
    path = save_netcdf(tmp_path / "in.nc", rng, stored, scale_factor=0.1, add_offset=280.0)
    with pytest.warns(InputWarning, match="packing of v"):
        output = fill(path, tmp_path / "out.nc", 299.7)
    with netCDF4.Dataset(output) as new, netCDF4.Dataset(path) as old:
        same(new["v"][:], old["v"][:].filled(299.7))
        assert new["v"].units == "K" and netcdf_contents(new, "v") == netcdf_contents(old, "v")


def hdf5_contents(path):
    found = []

    def visit(name, node):
        attrs = {key: value for key, value in node.attrs.items() if not key.endswith("_LIST")}
        found.extend([name, attrs])
        if isinstance(node, h5py.Dataset):
            found.extend([node.dtype, node.chunks, node.compression, node.fletcher32])
            found.append(None if name == "run/data" else node[()].tolist())

    with h5py.File(path) as file:
        file.visititems(visit)
        return repr([dict(file.attrs), file.get("link", getlink=True), found])


def test_hdf5(tmp_path, rng):
    stored = gappy(rng, pick(rng, "u1", ">i2", "i8", "f2", ">f8"))
    with h5py.File(path := tmp_path / "in.h5", "w", userblock_size=pick(rng, 0, 512)) as file:
        packing = pick(rng, {}, {"compression": "lzf", "chunks": (2, 5, 5), "fletcher32": True})
        file.create_dataset("run/data", data=stored, **packing).attrs["gain"] = np.float32([1, 2])
        file["run/wavelength"], file["run/notes"] = rng.random(4), ["a", "é"]
        file["link"], file.attrs["operator"] = h5py.SoftLink("/run/data"), "é"
    output = fill(path, tmp_path / pick(rng, "out.h5", "out.hdf5"), missing=GAP)
    assert hdf5_contents(output) == hdf5_contents(path)
    with h5py.File(output) as file:
        only_gaps_differ(
            stored.astype(stored.dtype.name), file["run/data"][:].astype(stored.dtype.name)
        )


def test_the_files_behind_a_virtual_dataset_are_not_written_to(tmp_path):
    stored = gappy(np.random.default_rng(0), "f8")
    with h5py.File(tmp_path / "raw.h5", "w") as raw, h5py.File(tmp_path / "in.h5", "w") as file:
        layout = h5py.VirtualLayout(SHAPE, "f8")
        layout[:] = h5py.VirtualSource(raw.create_dataset("data", data=stored))
        file.create_virtual_dataset("data", layout)
    fill(tmp_path / "in.h5", tmp_path / "out.h5", missing=GAP)
    with h5py.File(tmp_path / "raw.h5") as raw, h5py.File(tmp_path / "out.h5") as file:
        same(raw["data"][:], stored)
        only_gaps_differ(stored, file["data"][:])


def files_in(folder, without):
    found = {str(it.relative_to(folder)): it for it in folder.rglob("*") if it.is_file()}
    is_metadata = lambda name: name.endswith((".zarray", ".zattrs", "zarr.json"))  # noqa: E731
    kept = (name for name in found if is_metadata(name) or not name.startswith(without))
    return {name: found[name].read_bytes() for name in kept}


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr(tmp_path, rng):
    stored, version = gappy(rng, pick(rng, "u2", "i8", "f4")), pick(rng, 2, 3)
    root = zarr.create_group(
        path := tmp_path / "in.zarr", zarr_format=version, attributes={"a": [1]}
    )
    shards = pick(rng, None, (4, 18, 20)) if version == 3 else None
    options = {"chunks": (2, 9, 10), "shards": shards, "attributes": {"missing_value": GAP}}
    root.create_array("run/v", data=stored, **options)
    root.create_array("other", data=rng.random((3, 4)))
    (path / "README").write_text("mine")
    if rng.random() < 0.5:
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at README")
        output = fill(path, tmp_path / "out.zarr")
    assert files_in(output, "run/v/") == files_in(path, "run/v/")
    only_gaps_differ(stored, zarr.open_group(output)["run/v"][:])


@pytest.mark.parametrize("ending", [".h5", ".zarr"])
def test_other_containers_are_unpacked_too(tmp_path, ending):
    stored = gappy(np.random.default_rng(0), "i1")
    opener = h5py.File if ending == ".h5" else zarr.open_group
    root = opener(path := tmp_path / f"in{ending}", mode="w")
    root["v"] = stored
    root["v"].attrs.update({"scale_factor": 0.5, "missing_value": GAP, "units": "K"})
    getattr(root, "close", str)()
    with pytest.warns(InputWarning, match="packing of v"):
        new = opener(fill(path, tmp_path / f"out{ending}", 70.0), mode="r")["v"]
    same(new[:], np.where(stored == GAP, 70, stored / 2))
    assert dict(new.attrs) == {"units": "K"}


def test_every_level_of_ome_zarr_is_filled(tmp_path):
    stored = gappy(np.random.default_rng(0), "u2", (1, 1, *SHAPE))
    ome = {"multiscales": [{"version": "0.3", "datasets": [{"path": "0"}, {"path": "1"}]}]}
    root = zarr.create_group(path := tmp_path / "in.zarr", zarr_format=2, attributes=ome)
    root["0"], root["1"] = stored, stored[..., 1::2, 1::2]
    assert open_to_fill(path, None, None, None, None).layout.sample_dim == "z"
    new = zarr.open_group(fill(path, tmp_path / "out.zarr", missing=GAP))
    assert dict(new.attrs) == ome
    for level in "01":
        only_gaps_differ(root[level][:], new[level][:])


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("ending", [".h5ad", ".zarr"])
def test_anndata(tmp_path, ending, sparse):
    stored = gappy(np.random.default_rng(0), "f4", (12, 5))
    opener = h5py.File if ending == ".h5ad" else zarr.open_group
    root = opener(path := tmp_path / f"in{ending}", mode="w")
    root.attrs["encoding-type"], root["obsm/pca"] = "anndata", np.ones((12, 2))
    dense = {"encoding-type": "array", "encoding-version": "0.2.0"}
    if sparse:
        matrix = scipy.sparse.csr_array(np.where(stored == GAP, 0, stored))
        for part in ("data", "indices", "indptr"):
            root[f"X/{part}"] = getattr(matrix, part)
        root["X"].attrs.update({"encoding-type": "csr_matrix", "shape": [12, 5]})
    else:
        root["X"] = stored
        root["X"].attrs.update(dense)
    getattr(root, "close", str)()
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as notes:
        output = fill(path, tmp_path / f"out{ending}", missing=GAP, absent="missing")
    assert ["becomes a dense one" in str(note.message) for note in notes] == [True] * sparse
    new = opener(output, mode="r")
    only_gaps_differ(stored, new["X"][:])
    assert dict(new["X"].attrs) == dense and new.attrs["encoding-type"] == "anndata"
    same(new["obsm/pca"][:], np.ones((12, 2)))


def geotiff_contents(file):
    tags = [file.tags(band) for band in (0, *file.indexes)] + [
        file.tags(ns=name) for name in ("IMAGE_STRUCTURE", "mine")
    ]
    bands = file.scales, file.offsets, file.units, file.descriptions, file.colorinterp
    return file.profile, tags, bands, file.overviews(1)


def test_geotiff(tmp_path, rng):
    stored = gappy(rng, pick(rng, "u1", "i2", "f4", "f8"), (pick(rng, 1, 2, 5), 40, 36))
    count, scale = len(stored), pick(rng, 1, 0.5)
    profile = pick(rng, {}, {"tiled": True, "blockxsize": 16, "blockysize": 32})
    profile |= pick(rng, {}, {"compress": "lzw", "predictor": 2}, {"compress": "zstd"})
    crs = "+proj=stere +lat_0=90 +lat_ts=60 +R=6370040 +units=km"
    profile |= {"interleave": pick(rng, "band", "pixel"), "crs": pick(rng, "EPSG:32633", crs)}
    details = {"scales": [scale] * count, "units": "KmsAN"[:count], "descriptions": "abcde"[:count]}
    path = save_geotiff(tmp_path / "in.tif", stored, nodata=GAP, set=details, **profile)
    with rasterio.open(path, "r+") as file:
        file.update_tags(sensor="x")
        file.update_tags(1, wavelength="665")
        file.update_tags(ns="mine", **pick(rng, {}, {"a": "b"}))
        file.build_overviews([2])
    with rasterio.open(fill(path, tmp_path / "out.tif")) as new, rasterio.open(path) as old:
        assert geotiff_contents(new) == geotiff_contents(old)
        only_gaps_differ(stored, new.read(), 40 / scale)
        assert GAP not in new.read(out_shape=(count, 20, 18))


def test_a_compressed_geotiff_does_not_keep_its_old_tiles(tmp_path):
    stored = gappy(np.random.default_rng(0), "f8", (2, 60, 60))
    stored[:, 10:14] = GAP
    path = save_geotiff(tmp_path / "in.tif", stored, nodata=GAP, compress="deflate", blockysize=60)
    filled = np.where(stored == GAP, np.random.default_rng(1).random(stored.shape), stored)
    source = open_to_fill(path, None, None, None, None)
    writers.write_like(source, source.layout.unfold(filled), tmp_path / "out.tif")
    assert (tmp_path / "out.tif").stat().st_size < 1.1 * filled.nbytes


def test_a_cloud_optimised_geotiff_stays_one(tmp_path):
    stored = gappy(np.random.default_rng(0), "i2", (2, 150, 140))
    options = {"driver": "COG", "blocksize": 128, "compress": "deflate", "predictor": "yes"}
    path = save_geotiff(tmp_path / "in.tif", stored, nodata=GAP, **options)
    with rasterio.open(fill(path, tmp_path / "out.tif")) as new, rasterio.open(path) as old:
        assert geotiff_contents(new) == geotiff_contents(old) and new.overviews(1) == [2]
        assert new.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        only_gaps_differ(stored, new.read())


@pytest.mark.parametrize("kind", ["mask", "alpha", "sidecars", "jpeg"])
def test_the_hidden_pixels_of_a_geotiff_show_once_filled(tmp_path, kind):
    stored = gappy(np.random.default_rng(0), "u1", (3, 32, 32))
    valid, path = stored[0] != GAP, tmp_path / "in.tif"
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind != "sidecars"):
        if kind == "alpha":
            bands = np.uint8([*stored, 255 * valid])
            save_geotiff(path, bands, tags={"a": "b"}, photometric="rgb", alpha="yes")
        else:
            options = {"jpeg": {"compress": "jpeg"}, "sidecars": {"profile": "baseline"}}
            save_geotiff(path, stored, mask=valid, tags={"a": "b"}, **options.get(kind, {}))
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as notes:
        output = fill(path, tmp_path / "out.tif")
    said = " ".join(str(note.message) for note in notes if note.category is InputWarning)
    assert ("DEFLATE" in said, ".aux.xml or .msk" in said) == (kind == "jpeg", kind == "sidecars")
    with rasterio.open(output) as new, rasterio.open(path) as old:
        assert (new.crs, new.transform, new.tags()["a"]) == (old.crs, old.transform, "b")
        assert new.dataset_mask().all() and new.files == [str(output)]
        same(new.read([1, 2, 3]), np.where(valid, old.read([1, 2, 3]), 40))


def tiff_tags(path):
    with tifffile.TiffFile(path) as tiff:
        tags = (tag for page in tiff.pages for tag in page.aspage().tags)
        return [(it.name, it.value) for it in tags if not it.name.endswith(("Offsets", "Counts"))]


@pytest.mark.parametrize("kind", ["plain", "imagej", "ome"])
def test_tiff(tmp_path, rng, kind):
    shape, options = (2, *SHAPE), {kind: True, "metadata": {"axes": "TCYX"}}
    if kind == "plain":
        shape, planes = pick(rng, (SHAPE, None), ((*SHAPE, 3), "contig"), ((3, 18, 20), "separate"))
        options = {"planarconfig": planes, "photometric": "rgb" if planes else "minisblack"}
        options |= {"tile": pick(rng, None, (16, 16)), "bigtiff": pick(rng, True, False)}
    stored = gappy(rng, pick(rng, "u1", "u2", "f4"), shape)
    options |= pick(rng, {}, {"compression": "zlib", "predictor": True}, {"compression": "lzw"})
    options |= {"byteorder": pick(rng, "<", ">"), "rowsperstrip": pick(rng, None, 7)}
    mine = [(65000, "s", 0, "mine", False)]
    tifffile.imwrite(
        path := tmp_path / "in.tif", stored, resolution=(3, 4), extratags=mine, **options
    )
    output = fill(path, tmp_path / "out.tif", missing=GAP)
    assert repr(tiff_tags(output)) == repr(tiff_tags(path))
    only_gaps_differ(stored, tifffile.imread(output))


def test_an_imagej_stack_that_lists_only_its_first_page(tmp_path):
    stored = gappy(np.random.default_rng(0), "u2")
    tifffile.imwrite(tmp_path / "in.tif", stored, imagej=True, truncate=True)
    output = fill(tmp_path / "in.tif", tmp_path / "out.tif", missing=GAP)
    only_gaps_differ(stored, tifffile.imread(output))


def test_png(tmp_path, rng):
    dtype, channels = pick(rng, ("u1", 1), ("u2", 1), ("u1", 2), ("u1", 3), ("u1", 4))
    stored = gappy(rng, dtype, (2, 18, 20, channels))
    expected = np.where(stored == GAP, 40, stored)
    if channels in (2, 4):
        stored[..., -1] = rng.choice([0, 7, 255], stored.shape[:-1])
        expected[..., -1] = stored[..., -1]
        expected[stored[..., -1] == 0] = [40] * (channels - 1) + [255]
    (tmp_path / "in").mkdir()
    (text := PngImagePlugin.PngInfo()).add_text("Comment", "é")
    for name, pixels in zip("ab", stored, strict=True):
        Image.fromarray(pixels.squeeze()).save(
            tmp_path / f"in/{name}.png", pnginfo=text, dpi=(9, 9)
        )
    fill(tmp_path / "in", tmp_path / "out", missing=GAP)
    for name, pixels in zip("ab", expected, strict=True):
        with (
            Image.open(tmp_path / f"out/{name}.png") as new,
            Image.open(tmp_path / f"in/{name}.png") as old,
        ):
            assert (new.mode, new.info) == (old.mode, old.info)
            same(new, pixels.squeeze())


def test_numpy(tmp_path, rng):
    stored = np.asarray(gappy(rng, pick(rng, "u1", "i8", ">f4", "f8")), order=pick(rng, "C", "F"))
    np.save(tmp_path / "in.npy", stored)
    new = np.load(fill(tmp_path / "in.npy", tmp_path / "out.npy", missing=GAP))
    assert (new.dtype, new.strides) == (stored.dtype, stored.strides)
    same(new, np.where(stored == GAP, 40, stored))
    pick(rng, np.savez, np.savez_compressed)(tmp_path / "in.npz", names=["a", "é"], v=stored)
    with np.load(fill(tmp_path / "in.npz", tmp_path / "out.npz", missing=GAP)) as archive:
        assert archive.files == ["names", "v"] and archive["names"].tolist() == ["a", "é"]
        same(archive["v"], new)


def test_rounding_stays_within_the_bounds(tmp_path):
    np.save(tmp_path / "in.npy", np.int16([[3, GAP], [GAP, 4]]))
    source = open_to_fill(tmp_path / "in.npy", None, None, None, None, missing=GAP)
    matrix = np.array([[3, 0.3], [5.6, 4]])
    writers.write_like(source, matrix, tmp_path / "out.npy", bounds=(0.25, 5.75))
    same(np.load(tmp_path / "out.npy"), [[3, 1], [5, 4]])


def test_matlab(tmp_path, rng):
    stored = gappy(rng, pick(rng, "u1", "i8", "f4", "f8"))
    others = {"note": "é", "run": {"gain": 2.0, "on": True}}
    path = tmp_path / "in.mat"
    scipy.io.savemat(path, {"v": stored} | others, do_compression=pick(rng, True, False))
    new, old = map(scipy.io.loadmat, (fill(path, tmp_path / "out.mat", missing=GAP), path))
    only_gaps_differ(old.pop("v"), new.pop("v"))
    assert repr(new) == repr(old)
    with h5py.File(path := tmp_path / "in73.mat", "w", userblock_size=512) as file:
        file.create_dataset("v", data=stored.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with h5py.File(output := fill(path, tmp_path / "out73.mat", missing=GAP)) as file:
        only_gaps_differ(stored, file["v"][:].T)
    assert output.read_bytes()[:512] == path.read_bytes()[:512]


def test_each_file_of_a_series_keeps_its_own_packing(tmp_path):
    stored = gappy(np.random.default_rng(0), "i2")
    (tmp_path / "in").mkdir()
    for number, scale in enumerate([1, 0.5, 0.25]):
        save_variable(tmp_path / f"in/{number}.nc", stored[number], scale_factor=scale)
    fill(tmp_path / "in", tmp_path / "out", missing=GAP)
    for number in range(3):
        with netCDF4.Dataset(tmp_path / f"out/{number}.nc") as file:
            file.set_auto_maskandscale(False)
            only_gaps_differ(stored[number], file["v"][:], 40 * 2**number)


@pytest.mark.parametrize("dtype", ["u1", "i1", ">i2", "u8", "f2", "f4"])
def test_a_fill_is_stored_as_the_nearest_number_that_is_no_gap(dtype):
    rng, dtype = np.random.default_rng(0), np.dtype(dtype)
    for missing in [(), (0,), (0, 1), (5,), (126, 127)]:
        encoding = Encoding(missing=missing, scale=pick(rng, 1, -0.5), offset=3, valid=(0, 127))
        wanted = np.concatenate([np.arange(-4.0, 132), rng.uniform(-4, 132, 200)])
        stored = encoding.encode(wanted * encoding.scale + 3, dtype)
        assert stored.dtype == dtype and not encoding.gaps(stored).any()
        allowed = np.setdiff1d(np.arange(128), missing)
        least = abs(wanted[:, None] - allowed).min(axis=1)
        assert (abs(stored.astype(float) - wanted) <= least + 0.07).all()
