"""Publishing an imported store."""

from collections.abc import Callable

from distl1.io.inputs.source import Source
from distl1.io.writers.publish import Kind, check_vacancy, published, zarr_attributes
from distl1.storage import imported

_STORE = Kind(
    name="imported store", is_at=lambda location: imported.MARK in zarr_attributes(location)
)


def check_output(location: str, overwrite: bool) -> None:
    check_vacancy(location, _STORE, overwrite)


def write(
    source: Source,
    location: str,
    overwrite: bool = False,
    progress: Callable[[float], None] = lambda done: None,
) -> None:
    with published(location, _STORE, overwrite) as draft:
        imported.write(source, draft, progress)
