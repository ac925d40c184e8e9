"""Sizes far above any real input's, beyond which a reader would seem to hang."""

import math

from distl1.core.errors import InputError

MOST_CHUNKS = 10**8
MOST_TINY_CHUNKS, TINY_CHUNK_ENTRIES = 10**6, 64  # where each chunk is a file
MOST_COORDINATE_ENTRIES = 10**9  # Coordinates are held in memory.
MOST_FILES = 10**7


def check_chunks(shape: tuple[int, ...], chunks: tuple[int, ...], *, as_files: bool) -> None:
    count = math.prod(-(-size // max(chunk, 1)) for size, chunk in zip(shape, chunks, strict=True))
    tiny = as_files and math.prod(chunks) < TINY_CHUNK_ENTRIES
    if count > (most := MOST_TINY_CHUNKS if tiny else MOST_CHUNKS):
        raise InputError(
            f"the array has {count:,} chunks of {' x '.join(map(str, chunks))}, and the limit is "
            f"{most:,}: store it in larger chunks"
        )


def check_coordinate(shape: tuple[int, ...]) -> None:
    if (count := math.prod(shape)) > MOST_COORDINATE_ENTRIES:
        raise InputError(
            f"a coordinate has {count:,} entries, and the limit is {MOST_COORDINATE_ENTRIES:,}"
        )


def check_file_count(count: int) -> None:
    if count > MOST_FILES:
        raise InputError(f"the input has {count:,} files, and the limit is {MOST_FILES:,}")
