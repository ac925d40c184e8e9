"""Panels, the memory budget and the cache, on threads or on Dask. No mathematics."""

from distl1.execution.opening import open_engine

__all__ = ["open_engine"]
