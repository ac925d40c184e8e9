"""Video files, one column for each frame."""

import bisect
import contextlib
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from distl1.core.errors import InputError, require
from distl1.io.inputs.labels import Coordinate
from distl1.io.inputs.stored_array import StoredArray
from distl1.io.readers.image_decoding import picture_layout
from distl1.io.readers.input_file import InputFile
from distl1.io.readers.lazy_arrays import Box, Stateful

SUFFIXES = {".avi", ".mp4", ".m4v", ".mov", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".flv"}
SUFFIXES |= {".ogv", ".ts", ".mts", ".m2ts", ".3gp", ".y4m", ".mjpeg", ".h264"}


def open_file(file: InputFile) -> StoredArray:
    video = _Video(file)
    time = Coordinate(dims=("time",), values=video.seconds, attrs={"units": "s"})
    layout = picture_layout(video.shape, video.dtype, "time", {"time": time})
    return replace(file.stored_array(video), layout=layout, access="driver")


def _decode(file: InputFile, start: int | None = None) -> Generator[Any, None, None]:
    """The frames from the key frame at or before the time stamp `start`."""
    av = require("av", "video")
    # A playlist under a video's name must not lead to other files or hosts.
    options = {"protocol_whitelist": "none"}
    with file.open() as stream, av.open(stream, "r", options=options) as container:
        if not container.streams.video:
            raise InputError("the file holds no video")
        track = container.streams.video[0]
        if start is not None:
            container.seek(start, stream=track)
        yield from container.decode(track)


class _Video(Stateful):
    def __init__(self, file: InputFile) -> None:
        """Decodes the whole file once: the frame count in a header is often wrong."""
        super().__init__()
        self.file, self.stamps, self.keys, self.position = file, [], [], 0
        seconds, sizes = [], set()
        for number, frame in enumerate(_decode(file)):
            self.stamps.append(frame.pts)
            seconds.append(frame.time)
            sizes.add((frame.height, frame.width))
            if frame.key_frame:
                self.keys.append(number)
        if len(sizes) != 1:
            raise InputError("the frames differ in size" if sizes else "the video has no frames")
        if None in self.stamps or (np.diff(self.stamps) <= 0).any():
            self.keys = []  # A frame cannot be found by its time stamp.
        self.seconds = np.sort(np.array(seconds, float))
        grey, deep = frame.format.name.startswith("gray"), frame.format.components[0].bits > 8
        self.format = [["rgb24", "rgb48le"], ["gray", "gray16le"]][grey][deep]
        self.turns = round(getattr(frame, "rotation", 0) / 90)  # A phone held upright.
        picture = self._pixels(frame)
        self.shape, self.dtype = (len(seconds), *picture.shape), picture.dtype

    def _pixels(self, frame: Any) -> np.ndarray:
        return np.rot90(frame.to_ndarray(format=self.format), self.turns)

    def __getitem__(self, box: Box) -> np.ndarray:
        block = np.empty([s.stop - s.start for s in box], self.dtype)
        with self.lock:
            frames, self.decoder = self._wind(box[0].start), None  # Not kept after a failure.
            for picture in block:
                picture[...] = self._pixels(_next(frames))[box[1:]]
            self.decoder, self.position = frames, box[0].stop
        return block

    def _wind(self, target: int) -> Generator[Any, None, None]:
        """A decoder whose next frame is number `target`."""
        before = bisect.bisect_left(self.keys, target)
        key = self.keys[before - 1] if before else 0
        frames, position = self.decoder, self.position
        if frames is None or not key <= position <= target:
            frames, position = self._after(key) if key else (_decode(self.file), 0)
        for _ in range(target - position):
            _next(frames)
        return frames

    def _after(self, key: int) -> tuple[Generator[Any, None, None], int]:
        """A decoder just past a key frame, or at the start if the file cannot seek exactly."""
        with contextlib.suppress(require("av", "video").FFmpegError):
            frames = _decode(self.file, self.stamps[key])
            for frame in frames:
                if frame.pts == self.stamps[key] and frame.key_frame:
                    return frames, key + 1
                if frame.pts is None or frame.pts >= self.stamps[key]:
                    break
        return _decode(self.file), 0


def _next(frames: Generator[Any, None, None]) -> Any:
    if (frame := next(frames, None)) is None:
        raise EOFError("the video ends early")
    return frame
