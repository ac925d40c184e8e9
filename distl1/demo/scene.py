"""A time lapse of a lighthouse, and the damage that a bad camera does to it."""

import numpy as np

HEIGHT, WIDTH, FRAMES = 108, 176, 72
DEAD_SHARE = 0.2
HOLES_PER_FRAME = 3

# The colour of each part of the scene at dawn, noon, dusk and night. Every frame is a blend of
# those four pictures, so the clean sequence has rank 4.
PALETTE = {
    "zenith": ("7f9fd4", "2f80d8", "43307c", "070d2b"),
    "horizon": ("ffe0b3", "cdeaff", "ff9445", "27407a"),
    "rising sun": ("fffbe2", None, None, None),
    "high sun": (None, "fffbd6", None, None),
    "setting sun": (None, None, "ffe9a3", None),
    "moon": (None, None, None, "f2f0dc"),
    "far hills": ("a99cc4", "86aed0", "94496c", "1b2b58"),
    "near hills": ("6f74a3", "4b8a86", "5a2f5c", "111c40"),
    "sea": ("56709f", "1665a8", "33245c", "060d26"),
    "rock": ("4a4258", "6a6257", "27182e", "090c1a"),
    "white": ("fbe9df", "fbfbf6", "f0b9a0", "8793b8"),
    "red": ("cc5560", "d8352f", "a52c3e", "54294a"),
    "lamp": ("ffe9a8", "b9dcea", "ffe07a", "fff3b0"),
}
RANK = 4
_SUPERSAMPLE = 3


def time_lapse() -> np.ndarray:
    """The clean frames of one day: frame x height x width x colour, uint8."""
    looks = np.stack([_paint(look) for look in range(RANK)])
    angles = 2 * np.pi * (np.arange(FRAMES)[:, None] / FRAMES - np.arange(RANK) / RANK)
    blend = np.maximum(np.cos(angles), 0) ** 2
    return np.tensordot(blend, looks, 1).round().astype(np.uint8)


def damage(frames: np.ndarray, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return the frames with dead pixels and holes, and a mask that marks only the holes."""
    rng = np.random.default_rng(seed)
    count, height, width, _ = frames.shape
    damaged, observed = frames.copy(), np.ones(frames.shape, bool)
    dead = rng.random((count, height, width)) < DEAD_SHARE
    damaged[dead] = 255 * rng.integers(2, size=(dead.sum(), 1))
    y, x = np.ogrid[:height, :width]
    for frame in observed:
        for down, across, size in rng.random((HOLES_PER_FRAME, 3)):
            radius = height * (0.1 + 0.1 * size)
            frame[np.hypot(y - down * height, x - across * width) < radius] = False
    damaged[~observed] = 0
    return damaged, observed


def _paint(look: int) -> np.ndarray:
    """The scene at one time of day. Lengths are in picture heights, from the top left."""
    y, x = np.mgrid[: HEIGHT * _SUPERSAMPLE, : WIDTH * _SUPERSAMPLE] / (HEIGHT * _SUPERSAMPLE)
    canvas = np.zeros((*y.shape, 3))

    def paint(part: str, cover: np.ndarray) -> None:
        if colour := PALETTE[part][look]:
            rgb = np.array(list(bytes.fromhex(colour)))
            canvas[:] += np.clip(cover, 0, 1)[..., None] * (rgb - canvas)

    def disc(across: float, down: float, radius: float, glow: float = 0) -> np.ndarray:
        distance = np.hypot(x - across, y - down)
        return np.maximum(distance < radius, glow * np.exp(-distance / (2 * radius)))

    def box(across: float, half_width: float | np.ndarray, top: float, bottom: float) -> np.ndarray:
        return (abs(x - across) < half_width) & (y > top) & (y < bottom)

    shore, tower = 0.66, 1.24
    paint("zenith", y >= 0)
    paint("horizon", (y / shore) ** 1.4)
    paint("rising sun", disc(0.24, 0.42, 0.06, glow=1))
    paint("high sun", disc(0.55, 0.15, 0.055, glow=0.9))
    paint("setting sun", disc(0.82, 0.52, 0.085, glow=1))
    paint("moon", disc(0.3, 0.16, 0.06) * (1 - disc(0.33, 0.145, 0.055)))
    for across, down, size in np.random.default_rng(1).random((30, 3)):
        paint("moon", disc(across * WIDTH / HEIGHT, 0.45 * down, 0.003 + 0.003 * size))
    paint("far hills", y > 0.45 + 0.13 * x + 0.05 * np.sin(7 * x + 5.6) + 0.015 * np.sin(23 * x))
    paint("near hills", y > 0.52 + 0.2 * x + 0.025 * np.sin(11 * x + 3) + 0.008 * np.sin(37 * x))

    ripple = 0.03 * (y - shore) * np.sin(150 * y + 2 * np.sin(14 * x))
    mirrored = np.clip((shore - 1.5 * (y - shore) + 6 * ripple) * len(y), 0, len(y) - 1).astype(int)
    sea = y > shore
    canvas[sea] = canvas[mirrored, np.arange(y.shape[1])][sea]
    paint("sea", sea * (0.3 + 1.2 * (y - shore)))

    paint("white", box(0.5, 0.1, 0.62, 0.8) & (abs(x - 0.51) < 0.45 * (y - 0.62)) & (x > 0.5))
    paint("red", box(0.45, 0.04, 0.66, 0.8) & (0.49 - x < 0.5 * (y - 0.66)))
    paint("rock", box(0.5, 0.11 - (y - 0.81), 0.81, 0.845))

    beam = np.clip(1 - abs(y - 0.245) / (0.02 + 0.13 * abs(x - tower)), 0, 1) ** 0.6
    paint("moon", 0.6 * beam * np.exp(-1.5 * abs(x - tower)))
    wall = box(tower, 0.048 + 0.075 * (y - 0.3), 0.3, 0.85)
    paint("white", wall)
    paint("red", wall & ((y - 0.3) // 0.1 % 2 == 1))
    paint("rock", wall * 3.5 * (x - tower))
    paint("lamp", box(tower, 0.035, 0.21, 0.29) | box(tower, 0.012, 0.53, 0.575))
    paint("red", box(tower, 0.8 * (y - 0.14), 0.14, 0.21))
    paint("rock", box(tower, 0.07, 0.28, 0.305))
    paint("rock", y > 0.78 + 1.3 * (x - 1.3) ** 2 + 0.012 * np.sin(31 * x) + 0.006 * np.sin(83 * x))
    return canvas.reshape(HEIGHT, _SUPERSAMPLE, WIDTH, _SUPERSAMPLE, 3).mean(axis=(1, 3))
