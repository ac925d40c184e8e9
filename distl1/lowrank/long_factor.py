"""Where the long factor is kept during a fit in passes."""

import contextlib
import os
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from pathlib import Path

from distl1.core.blocks import is_small
from distl1.core.errors import JobError, storage_errors
from distl1.execution.block_engine import BlockRunner
from distl1.execution.block_plan import BlockPlan
from distl1.execution.engine import PanelEngine
from distl1.execution.limits import format_bytes, machine_memory
from distl1.execution.plan import no_room
from distl1.execution.resources import Resources
from distl1.storage import locations
from distl1.storage.line_blocks import LINES_FOLDER

_MARKER = ".marker"  # what the workers look for, to show that they see the folder
_HELD_COPIES = 6  # of a factor that goes through the driver
_STORED_COPIES = 3  # one that a checkpoint names, and a pass's input and output

_kept_until_exit: set["_TemporaryFolder"] = set()


class _TemporaryFolder:
    """It is removed when nothing refers to this any more, or when Python exits."""

    def __init__(self, folder: str) -> None:
        self.remove = weakref.finalize(self, _remove_unless_forked, folder, os.getpid())
        self.holds_result = False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy owns nothing. Nobody can tell how long it is in use, as by a persisted view."""
        if self.holds_result:
            _kept_until_exit.add(self)
        return object, ()


@contextlib.contextmanager
def open_blocks(
    engine: PanelEngine, plan: BlockPlan, resources: Resources, output: str | None
) -> Iterator[BlockRunner]:
    """Keep the factor in the output or else in scratch, or in this process if that will do.

    After a failure, the blocks stay for a resume if there is an output. Without one, a large
    factor stays after a success, and the solution goes on reading it.
    """
    is_large = not is_small(plan.shape, plan.rank)
    is_all_in_memory = not (output or plan.read_per_sweep)
    needs_folder = resources.client or (is_large and not is_all_in_memory)
    folder = _shared_folder(engine, plan, _places(resources, output)) if needs_folder else None
    temporary = _TemporaryFolder(folder) if folder and not output else None
    blocks = BlockRunner(engine, plan, folder, temporary)
    try:
        yield blocks
    except BaseException:
        if temporary:
            temporary.remove()
        elif folder:
            _remove_if_unused(folder)
        raise
    if temporary and blocks.holds_result:
        temporary.holds_result = True
    elif temporary:
        temporary.remove()
    elif folder:
        _remove(folder)


def _places(resources: Resources, output: str | None) -> list[str]:
    if output is None:
        scratch = resources.scratch or tempfile.gettempdir()
        return [locations.join(scratch, f"distl1-{uuid.uuid4().hex}")]
    in_scratch = [f"{resources.staging_for(output)}{LINES_FOLDER}"] if resources.scratch else []
    return [locations.join(output, LINES_FOLDER), *in_scratch]


def _shared_folder(engine: PanelEngine, plan: BlockPlan, places: list[str]) -> str | None:
    """The first that has room and that all workers see. None if the driver is to do without."""
    needed = _STORED_COPIES * plan.factor_bytes
    roomy = [folder for folder in places if _has_room(folder, needed)]
    if not roomy:
        parent = str(Path(places[-1]).parent)
        raise no_room("the long factor", needed, parent, locations.free_space(parent) or 0)
    for folder in roomy:
        with contextlib.ExitStack() as unless_chosen:
            unless_chosen.callback(_remove_if_unused, folder)
            if engine.all_see(_mark(folder)):
                unless_chosen.pop_all()
                return folder
    if _HELD_COPIES * plan.factor_bytes > machine_memory():
        raise JobError(
            f"the long factor takes {format_bytes(plan.factor_bytes)}, and the workers "
            "do not see where to keep it: name a folder or bucket for all with --scratch"
        )
    return None


def _has_room(folder: str, needed: int) -> bool:
    """A folder that is there already holds the blocks of an earlier run, which make way."""
    free = locations.free_space(folder)
    return free is None or free >= needed or locations.exists(folder)


def _mark(folder: str) -> str:
    """Make the folder, and return the marker in it."""
    marker = locations.join(folder, _MARKER)
    with storage_errors("write to", folder):
        if Path(folder).parent == Path(tempfile.gettempdir()):
            Path(folder).mkdir(mode=0o700, exist_ok=True)  # Every user of the machine can look.
        locations.write_bytes(marker, b"")
    return marker


def _remove_if_unused(folder: str) -> None:
    with contextlib.suppress(Exception):
        if locations.names(folder) == [_MARKER]:  # More would belong to a checkpoint.
            locations.remove(folder)


def _remove_unless_forked(folder: str, owner: int) -> None:
    if os.getpid() == owner:
        _remove(folder)


def _remove(folder: str) -> None:
    with contextlib.suppress(Exception):  # Neither a result nor a failure is lost to this.
        locations.remove(folder)
