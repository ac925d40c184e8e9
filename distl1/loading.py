"""`load` opens the stores of both models, so it stands above them."""

from typing import Any

from distl1.core.errors import InputError, storage_errors
from distl1.core.options import ReadOptions
from distl1.storage import locations


def load(
    path: locations.Location,
    *,
    source: Any = None,
    mask: Any = None,
    storage_options: dict[str, Any] | None = None,
) -> Any:
    """Open a result store, or the saved model of a fill.

    Parameters
    ----------
    path
        The `output` of a fit, or where a fit or a model was saved.
    source, mask
        A fit's input, if it was in memory or has moved. Only the views that show X need it.
    storage_options
        For fsspec, to read the store or a fit's input at a URL.

    Returns
    -------
    Factorization or FillModel
    """
    from distl1.impute import learned

    options = ReadOptions.checked({"storage_options": storage_options}).storage_options
    location = locations.with_options(locations.normalise(path), options)
    with storage_errors("read", location):
        is_model = learned.is_model(location)
    if not is_model:
        from distl1.lowrank import factorization

        return factorization.load(path, source=source, mask=mask, storage_options=storage_options)
    if source is not None or mask is not None:
        raise InputError("the model of a fill has no source or mask: give them to its methods")
    from distl1.impute.fill_model import FillModel

    return FillModel(learned.read_model(location))
