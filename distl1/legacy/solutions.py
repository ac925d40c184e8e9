"""A `Solution` as release 0.1 pickled it."""

from typing import Any

from distl1.core.panels import SIDES
from distl1.lowrank.factors import Factors


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """It kept U, V and the offset apart. Its `L1PCA` centred the rows."""
    if "factors" in state:
        return state
    U, V, offset = (state.pop(name) for name in ("U", "V", "offset"))
    side = SIDES[offset is not None and len(offset) != len(U)]
    factors = Factors.of(U, V, {} if offset is None else {side: offset})
    return state | {"factors": factors, "held_out": {}}
