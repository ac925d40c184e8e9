"""Telling what is at a path or a URL."""

from typing import Any

from distl1.errors import InputError
from distl1.readers.catalog import Catalog
from distl1.storage import locations
from distl1.storage.field import Field


def open_location(location: str, text: dict[str, Any], names: tuple[str, ...]) -> Field | Catalog:
    from distl1.readers import zarr_stores

    if any(locations.exists(locations.join(location, name)) for name in zarr_stores.MARKERS):
        return zarr_stores.open_location(location, names)
    raise InputError(f"there is no file or store at {locations.redact(location)}")
