"""A captioned sheet of images as a PNG file, from NumPy alone: the demo needs no extra."""

import struct
import zlib
from itertools import pairwise

import numpy as np

PAPER, INK = 255, 40
GAP, CAPTION_HEIGHT = 4, 24

# Pen strokes on a grid 4 wide and 6 high: each pair of digits is a point, x then y.
_STROKES = {
    "1": "112026 1636",
    "D": "00204244260600",
    "H": "0006 4046 0343",
    "I": "1030 2026 1636",
    "L": "000646",
    "N": "06004640",
    "P": "06003041423303",
    "R": "06003041423303 2346",
    "S": "413010010213334445361605",
    "T": "0040 2026",
    "U": "000516364540",
    "V": "002640",
}


def contact_sheet(columns: dict[str, np.ndarray]) -> np.ndarray:
    """Set runs of colour images (count x height x width x 3) side by side under their captions."""
    strips = []
    for caption, images in columns.items():
        pixels = np.clip(images, 0, 255).round().astype(np.uint8)
        framed = np.pad(pixels, [(0, 0), (0, GAP), (0, GAP), (0, 0)], constant_values=PAPER)
        strips.append(np.vstack([_lettering(caption, framed.shape[2]), *framed]))
    return np.pad(np.hstack(strips), [(0, 0), (GAP, 0), (0, 0)], constant_values=PAPER)


def encode_png(image: np.ndarray) -> bytes:
    """Encode height x width x 3 bytes."""

    def chunk(kind: bytes, body: bytes) -> bytes:
        checksum = zlib.crc32(kind + body)
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", checksum)

    height, width, _ = image.shape
    header = struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)  # 8 bits, RGB
    scanlines = b"".join(b"\0" + row.tobytes() for row in image)
    chunks = chunk(b"IHDR", header), chunk(b"IDAT", zlib.compress(scanlines)), chunk(b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunks)


def _lettering(text: str, width: int) -> np.ndarray:
    """A strip with the text centred. Points are complex numbers, in grid units."""
    scale, advance = 2, 6
    y, x = np.mgrid[:CAPTION_HEIGHT, :width]
    points = (
        (x - width // 2 + 1j * (y - CAPTION_HEIGHT // 2)) / scale + advance * len(text) / 2 + 3j
    )
    distance = np.full(points.shape, np.inf)
    for place, letter in enumerate(text):
        for stroke in _STROKES[letter].split():
            digits = np.array(list(stroke), int)
            for start, end in pairwise(advance * place + digits[::2] + 1j * digits[1::2]):
                along = np.clip(((points - start) / (end - start)).real, 0, 1)
                distance = np.minimum(distance, abs(points - start - along * (end - start)))
    grey = PAPER + (INK - PAPER) * np.clip(1.4 - scale * distance, 0, 1)
    return np.repeat(grey[..., None], 3, axis=2).astype(np.uint8)
