"""A local file or folder appears whole or not at all: it is written aside, and then renamed."""

import contextlib
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from distl1.legacy.formats import is_old_draft


def draft_name(name: str) -> str:
    """Hidden, unique, and short enough for any file system."""
    return f".{name[-100:]}.{uuid.uuid4().hex[:12]}.partial"


def is_draft(candidate: str, name: str) -> bool:
    """Whether `candidate` is an unfinished copy of `name`."""
    pattern = rf"\.{re.escape(name[-100:])}\.[0-9a-f]{{12}}\.partial"
    return bool(re.fullmatch(pattern, candidate)) or is_old_draft(candidate, name)


@contextlib.contextmanager
def replacing(target: Path, *, replace_folder: bool = False) -> Iterator[Path]:
    """Give a path to write to, which becomes `target` unless the block fails."""
    draft = target.with_name(draft_name(target.name))
    try:
        yield draft
        if replace_folder and target.is_dir():
            _swap(draft, target)
        else:
            draft.replace(target)
    except BaseException:
        with contextlib.suppress(OSError):  # The first failure is the one to report.
            delete(draft)
        raise


def _swap(draft: Path, target: Path) -> None:
    """A rename cannot replace a folder, so that steps aside first."""
    old = target.rename(target.with_name(draft_name(target.name)))
    try:
        draft.rename(target)
    except BaseException:
        old.rename(target)
        raise
    delete(old)


def delete(path: Path) -> None:
    """A file or a whole folder, if it is there. A link goes, not what it points to."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
