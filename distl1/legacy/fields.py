"""A stored array as release 0.1's pickled fits have it."""

from typing import Any

from distl1.io.inputs.encoding import Encoding as Encoding
from distl1.io.inputs.stored_array import StoredArray


class Field(StoredArray):
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(imported=state.pop("settled", False))
        vars(self).update(state)
