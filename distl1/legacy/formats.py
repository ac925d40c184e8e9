"""Today's form of what release 0.1 stored otherwise. This imports nothing of ours."""

import re
from typing import Any


def is_old_draft(candidate: str, name: str) -> bool:
    """Whether release 0.1 could have left `candidate` while it wrote the file `name`."""
    return bool(re.fullmatch(rf"{re.escape(name)}\.[0-9a-f]{{32}}\.partial", candidate))


def chosen_model(notes: dict[str, Any], center: str | None) -> dict[str, Any] | None:
    """The note "model" for a checkpoint of version 1, whose search also chose a ridge."""
    if "choice" not in notes:
        return None
    trials = sorted((it["rank"], it["ridge"], sum(it["errors"])) for it in notes["trials"])
    return {
        "rank": notes["choice"]["rank"],
        "ridge": notes["choice"]["ridge"],
        "center": center,
        "scale": None,
        "curve": [{"rank": rank, "ridge": ridge, "error": error} for rank, ridge, error in trials],
    }
