"""Streaming a d x n array to a file, with the shape and the labels of the input."""

from distl1.writers.export import write
from distl1.writers.stand_in import check_like, write_like

__all__ = ["check_like", "write", "write_like"]
