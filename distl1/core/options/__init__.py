"""Each option, defined once. Flags, a job's fields and what is stored follow from these records."""

from distl1.core.options.model import Settings
from distl1.core.options.reading import ReadOptions

__all__ = ["ReadOptions", "Settings"]
