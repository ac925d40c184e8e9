"""The store that `distl1 import` writes."""

from collections.abc import Mapping
from typing import Any

from distl1.errors import InputError

FORMAT_VERSION = 1
MARK = "distl1_import"


def check(attrs: Mapping[str, Any], location: str | None) -> bool:
    """Whether these are the attributes of an imported store. Refuses one that cannot be used."""
    if MARK not in attrs:
        return False
    if not attrs[MARK]["complete"]:
        raise InputError(f"{location} is unfinished: import it again with --overwrite")
    return True
