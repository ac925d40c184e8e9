"""NMF of a matrix that is only known by its factors, so that the cost does not depend on d x n."""

from distl1.lowrank.methods.nonnegative.nearest import ROUNDS, nearest_nonnegative

__all__ = ["ROUNDS", "nearest_nonnegative"]
