"""Write a fit's report, without replacing anything that it is made from."""

from collections.abc import Iterable
from pathlib import Path

from distl1.api.factorization import Factorization, display_data, made_from
from distl1.display import report
from distl1.errors import InputError, storage_errors
from distl1.storage import locations


def write_report(fit: Factorization, path: locations.Location, overwrite: bool = False) -> None:
    location = check_report(path, made_from(fit), overwrite)
    page = report.page(display_data(fit))
    # Only now that the input is open are all its locations known, such as each file of a glob.
    locations.refuse_overlap(location, made_from(fit))
    write_page(location, page)


def check_report(path: locations.Location, made_of: Iterable[str], overwrite: bool) -> str:
    """The report's location, if it may be written."""
    location = locations.normalise(path)
    locations.refuse_overlap(location, made_of)
    with storage_errors("write", location):
        if not locations.is_url(location) and Path(location).is_dir():
            raise InputError(f"{location} is a folder: name the HTML file to write")
        if locations.exists(location) and not overwrite:
            raise InputError(f"{locations.redact(location)} exists: replace it with --overwrite")
    return location


def write_page(location: str, page: str) -> None:
    with storage_errors("write", location):
        locations.write_bytes(location, page.encode())
