"""The memory that the methods need, for the plan."""

from distl1.kernels.gram import LANES
from distl1.kernels.irls import TILE
from distl1.methods.tasks import PIECE_ENTRIES


def task_bytes(lines: int, length: int, rank: int) -> int:
    """A kernel's temporaries and outputs, besides the panel and the factors that it is given."""
    k = rank + 4  # room for the offset, and padding to whole blocks
    along_a_line = length * (6 * 8 + 1)  # a sweep's arrays
    normal_equations = 8 * k * k * LANES + 8 * k * TILE
    outputs = 8 * lines * (2 * rank + 6)
    held_out_copies = 17 * min(lines * length, max(PIECE_ENTRIES, length))
    return along_a_line + normal_equations + outputs + held_out_copies


def driver_bytes(shape: tuple[int, int], rank: int) -> int:
    """Six copies of the factors in a round with momentum or a restart, and the lines' counts."""
    return 8 * sum(shape) * (6 * (rank + 1) + 8)
