"""Write a fit's report, without replacing anything that it is made from."""

from distl1.display import report
from distl1.display.report import check_report, write_page
from distl1.lowrank.factorization import Factorization, display_data, made_from
from distl1.storage import locations


def write_report(fit: Factorization, path: locations.Location, overwrite: bool = False) -> None:
    location = check_report(path, made_from(fit), overwrite)
    page = report.page(display_data(fit))
    # Only now that the input is open are all its locations known, such as each file of a glob.
    locations.refuse_overlap(location, made_from(fit))
    write_page(location, page)
