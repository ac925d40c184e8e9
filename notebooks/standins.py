"""Generated stand-ins for the public data sets, so that every notebook runs without a download."""

import numpy as np
import xarray as xr

from distl1.demo.scene import time_lapse


def faces(count: int, height: int = 96, width: int = 84) -> np.ndarray:
    """Four modelled heads, each lit from many directions: image x y x x, from 0 to 255."""
    rng = np.random.default_rng(0)
    y, x = np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")

    def bump(across: float, down: float, wide: float, tall: float) -> np.ndarray:
        return np.exp(-(((abs(x) - across) / wide) ** 2) - ((y - down) / tall) ** 2)

    images = []
    for eyes, nose, mouth, jaw in rng.uniform(0.8, 1.2, (4, 4)):
        head = np.sqrt(np.maximum(1 - (x / (0.85 + 0.1 * y * (jaw - 1.6))) ** 2 - y**2, 0))
        depth = 0.7 * head + 0.22 * nose * bump(0, 0.08, 0.12, 0.22)
        depth -= 0.08 * bump(0.33 * eyes, -0.22, 0.2, 0.13)
        marks = bump(0.33 * eyes, -0.2, 0.11, 0.05) + bump(0.35 * eyes, -0.38, 0.18, 0.03)
        marks += bump(0, 0.52 - 0.6 * x**2, 0.3 * mouth, 0.04)
        skin = 250 * (head > 0) * np.clip(1 - marks, 0.1, 1)
        normals = np.dstack([*np.gradient(-depth, 2 / height, 2 / width), np.ones_like(x)])
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        for light in rng.normal((0, 0, 1), (0.5, 0.9, 0), (count // 4, 3)):
            images.append(skin * np.maximum(normals @ light / np.linalg.norm(light), 0.05))
    return np.array(images, np.float32)


def video(count: int) -> np.ndarray:
    """A lighthouse in growing light, and two balloons that cross it: time x y x x x colour."""
    frames = np.multiply.outer(np.linspace(0.7, 1, count), time_lapse()[16])
    _, height, width, _ = frames.shape
    y, x = np.ogrid[:height, :width]
    for frame, time in zip(frames, np.linspace(0, 1, count), strict=True):
        balloons = {(230, 60, 30): (time, 0.4 - 0.25 * time), (20, 110, 40): (1 - time, 0.55)}
        for colour, (across, down) in balloons.items():
            dx, dy = x - across * width, y - down * height
            envelope = (np.hypot(dx, dy) < 7) | ((dy > 0) & (abs(dx) < 0.7 * (12 - dy)))
            frame[envelope | ((abs(dx) < 2) & (abs(dy - 14) < 2))] = colour
    noise = np.random.default_rng(0).normal(0, 1.5, frames.shape)
    return np.clip(frames + noise, 0, 255).astype(np.uint8)


def sea_temperature(days: int = 20) -> xr.DataArray:
    """Two pulsing eddies beside a coast, under drifting clouds. Land and cloud are NaN."""
    rng = np.random.default_rng(0)
    lat, lon = np.linspace(34, 38, 80), np.linspace(-6, 0, 120)
    day, y, x = np.meshgrid(np.arange(days), lat, lon, indexing="ij")
    west, east = (np.exp(-((x - centre) ** 2) - 2 * (y - 36) ** 2) for centre in (-4.2, -1.8))
    sst = 19 + 0.06 * day - 0.5 * (y - 36) + rng.normal(0, 0.05, day.shape)
    sst += (1.5 + np.sin(day / 2)) * west - (1 + np.cos(day / 3)) * east
    phases = rng.uniform(0, 2 * np.pi, (3, days, 1, 1))
    cloud = (
        np.sin(2 * x + phases[0]) * np.sin(3 * y + phases[1])
        + np.sin(5 * x + 4 * y + phases[2]) / 3
    )
    land = abs(y - 36 - 0.2 * np.sin(2 * x)) > 0.5 + 0.25 * (x + 6)
    sst[land | (cloud > 0.3)] = np.nan
    coords = {"time": np.datetime64("2020-05-01") + np.arange(days), "lat": lat, "lon": lon}
    return xr.DataArray(sst, coords, name="SST", attrs={"units": "degree Celsius"})
