"""Shorthands for the tests of readers and writers."""

import numpy as np

from distl1.io.readers import open_source

ALL = slice(None)


def values(source):
    return source.read(ALL, ALL)[0]


def read(*arguments, **options):
    return values(open_source(*arguments, **options))


def restored(source):
    """The values in the input's own shape, with its labels."""
    return source.layout.label(source.layout.fold(values(source)))


def same(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_array_equal(actual, expected)


def numbers(*shape, dtype=float):
    """Distinct numbers in no order."""
    return np.random.default_rng(0).permutation(np.prod(shape)).reshape(shape).astype(dtype)


def columns(stack):
    """The matrix with one column for each index of the first axis."""
    return np.reshape(stack, (len(stack), -1)).T
