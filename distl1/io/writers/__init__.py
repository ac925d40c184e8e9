"""Streaming a d x n array to a file, with the shape and the labels of the input."""

from distl1.io.writers.export import check_room, write
from distl1.io.writers.stand_in import check_like, holds_several, write_like

__all__ = ["check_like", "check_room", "holds_several", "write", "write_like"]
