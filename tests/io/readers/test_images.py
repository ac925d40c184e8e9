import pickle

import av
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from distl1.core.errors import InputError, InputWarning, JobError
from distl1.io.readers import open_source
from tests.sources import ALL, columns, numbers, read, same, values


def save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".tif":
        tifffile.imwrite(path, pixels, photometric="rgb" if pixels.ndim == 3 else "minisblack")
    elif pixels.dtype == np.uint16 and path.suffix == ".png":
        path.write_bytes(imagecodecs.png_encode(pixels))
    elif pixels.dtype == np.uint16:
        path.write_bytes(b"P6\n# a remark\n5 4\n4095\n" + pixels.astype(">u2").tobytes())
    else:
        Image.fromarray(pixels).save(path)


@pytest.mark.parametrize(
    ("suffix", "dtype", "channels"),
    [(suffix, "u1", c) for suffix in (".png", ".tif", ".pnm", ".BMP") for c in ((), (3,))]
    + [(suffix, "u2", c) for suffix in (".png", ".tif") for c in ((), (3,))]
    + [(".ppm", "u2", (3,)), (".tif", "f4", ()), (".gif", "u1", ())],
)
def test_a_folder_in_natural_order_at_full_depth(tmp_path, suffix, dtype, channels):
    stack = numbers(3, 4, 5, *channels, dtype=dtype) * (1 if dtype == "u1" else 21)
    names = [f"a/Frame2{suffix}", f"a/frame10{suffix}", f"b/frame1{suffix}"]
    for name, pixels in zip(names, stack, strict=True):
        save(tmp_path / name, pixels)
    source = pickle.loads(pickle.dumps(open_source(tmp_path)))
    same(values(source), columns(stack))
    same(source.read(slice(6, 13), slice(1, 3))[0], columns(stack)[6:13, 1:3])
    assert source.layout.image_shape == stack.shape[1:]
    assert source.layout.line_labels("image") == names


def test_other_files_are_skipped_with_a_note_and_a_glob_chooses(tmp_path):
    folder, stack = tmp_path / "run [1]", numbers(3, 4, 5, dtype="u1")
    for name, pixels in zip(["a1.png", "a2.png", "b.png"], stack, strict=True):
        save(folder / name, pixels)
    (folder / "notes.txt").write_text("1 2")
    (folder / "._a1.png").write_text("a resource fork")
    with pytest.warns(InputWarning, match=r"skipped 1 of 4 files.*notes\.txt"):
        same(read(folder), columns(stack))
    source = open_source(folder / "a*.png")
    same(values(source), columns(stack[:2]))
    assert source.locations == (str(folder / "a1.png"), str(folder / "a2.png"))
    with pytest.raises(InputError, match="no file matches"):
        open_source(folder / "c*.png")


def test_grey_joins_colour_and_transparent_is_missing(tmp_path):
    save(tmp_path / "1.png", np.uint8([[10, 20]]))
    save(tmp_path / "2.png", np.uint8([[[1, 2, 3, 255], [4, 5, 6, 0]]]))
    same(read(tmp_path).T, [[10, 10, 10, 20, 20, 20], [1, 2, 3, np.nan, np.nan, np.nan]])


def test_a_photograph_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    pixels = np.kron(np.uint8([[0, 200]]), np.ones((8, 8), np.uint8))
    Image.fromarray(pixels).save(tmp_path / "a.jpg", exif=exif, quality=100)
    same(read(tmp_path / "a.jpg"), np.rot90(pixels, -1))


def test_faults_name_the_image(tmp_path):
    with pytest.raises(InputError, match="has no images"):
        open_source(tmp_path)
    for name in "ab":
        save(tmp_path / f"{name}.png", numbers(14, 15, dtype="u1"))
    source, odd = open_source(tmp_path), tmp_path / "0.png"
    for pixels, cause in (
        (numbers(3, 2, dtype="u1"), "2 x 3"),
        (numbers(14, 15, dtype="u2"), "15"),
    ):
        save(odd, pixels)
        with pytest.raises(InputError, match=rf"0\.png has {cause}.*15 x 14 pixels of uint8"):
            open_source(tmp_path)
    odd.write_text("no picture")
    with pytest.raises(InputError, match=r"0\.png: it is not an image"):
        open_source(tmp_path)
    (tmp_path / "b.png").write_bytes((tmp_path / "b.png").read_bytes()[:100])
    with pytest.raises(JobError, match=r"b\.png"):
        source.read(ALL, ALL)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "lzw"},
        {"imagej": True, "truncate": True, "byteorder": ">"},
        {"ome": True},
    ],
)
def test_a_tiff_stack(tmp_path, options):
    stack = numbers(6, 7, 5, dtype="u2")
    tifffile.imwrite(tmp_path / "stack.tif", stack, **options)
    same(open_source(tmp_path / "stack.tif").read(ALL, slice(2, 6))[0], columns(stack)[:, 2:])


def test_previews_in_a_tiff_are_no_frames(tmp_path):
    stack = numbers(4, 6, 8, dtype="u1")
    for name, kind in (("previews.tif", 1), ("mixed.tif", 0)):
        with tifffile.TiffWriter(tmp_path / name) as tiff:
            for pixels in stack:
                tiff.write(pixels, metadata=None)
                tiff.write(pixels[::2, ::2], subfiletype=kind, metadata=None)
    same(read(tmp_path / "previews.tif"), columns(stack))
    with pytest.raises(InputError, match="pages differ in size"):
        open_source(tmp_path / "mixed.tif")


def test_a_tiff_palette_gives_colours_unless_it_is_imagejs(tmp_path):
    pixels = numbers(4, 5, 3, dtype="u1")
    Image.fromarray(pixels).quantize().save(tmp_path / "a.tif")
    same(read(tmp_path), columns([pixels]))
    tint = np.arange(768, dtype="u2").reshape(3, 256) * 80
    tifffile.imwrite(tmp_path / "a.tif", pixels[..., 0], colormap=tint, imagej=True)
    same(read(tmp_path / "a.tif"), pixels[..., 0])


def test_nodata_of_a_geotiff_is_missing(tmp_path):
    tag = ("GDAL_NODATA", "s", 0, "-9999", True)
    tifffile.imwrite(tmp_path / "a.tif", np.float32([[1, -9999], [3, 4]]), extratags=[tag])
    same(read(tmp_path / "a.tif"), [[1, np.nan], [3, 4]])
    same(read(tmp_path).T, [[1, np.nan, 3, 4]])


def test_netpbm_in_digits_is_not_stretched(tmp_path):
    (tmp_path / "a.pgm").write_text("P2\n# a remark\n2 2\n1023\n0 7\n300 1000\n")
    same(read(tmp_path / "a.pgm"), [[0, 7], [300, 1000]])


def test_an_animation(tmp_path):
    stack = numbers(3, 4, 5, 3, dtype="u1")
    first, *rest = map(Image.fromarray, stack)
    first.save(tmp_path / "a.gif", save_all=True, append_images=rest)
    same(read(tmp_path / "a.gif"), columns(stack))


def save_video(path, stack, codec, pixel_format):
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=10, options={"g": "5", "bf": "2"})
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = *stack.shape[1:3], pixel_format
        for pixels in stack:
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24" if pixels.ndim == 3 else "gray")
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def test_lossless_grey_video(tmp_path):
    stack = numbers(7, 16, 16, dtype="u1")
    save_video(tmp_path / "a.mkv", stack, "ffv1", "gray")
    source = open_source(tmp_path / "a.mkv")
    same(values(source), columns(stack))
    np.testing.assert_allclose(source.layout.coords["time"].values, np.arange(7) / 10)


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "libx264"), ("a.avi", "mpeg4"), ("a.ts", "mpeg2video")]
)
def test_video_frames_in_any_order(tmp_path, name, codec):
    stack = np.arange(0, 240, 10, np.uint8)[:, None, None, None] + np.ones((16, 32, 3), np.uint8)
    save_video(tmp_path / name, stack, codec, "yuv420p")
    with av.open(str(tmp_path / name)) as container:
        expected = columns([frame.to_ndarray(format="rgb24") for frame in container.decode()])
    source = open_source(tmp_path / name)
    for start in np.random.default_rng(0).permutation(24).tolist():
        same(source.read(ALL, slice(start, start + 2))[0], expected[:, start : start + 2])
    same(values(pickle.loads(pickle.dumps(source))), expected)


def test_a_playlist_is_not_followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_video(tmp_path / "a.mkv", numbers(2, 16, 16, dtype="u1"), "ffv1", "gray")
    (tmp_path / "list.avi").write_text("ffconcat version 1.0\nfile a.mkv\n")
    with pytest.raises(InputError, match="cannot read"):
        open_source(tmp_path / "list.avi")
