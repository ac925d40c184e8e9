import numpy as np
import pytest

from distl1 import factorize
from tests.helpers import assert_same_fit, store


@pytest.mark.parametrize("options", [{"contiguous": True}, {"loss": "squared"}])
def test_workers_give_the_fit_and_the_mask_of_threads(options, client, tmp_path):
    """It is long enough for several blocks, and the run crosses from one into the next."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(9000, 1)) @ rng.normal(size=(1, 12)) + rng.normal(0, 0.05, (9000, 12))
    X[2900:3100, :3] = 12
    source = store(tmp_path / "X.zarr", X, chunks=(700, 5))
    fit = factorize(source, 1, time="rows", client=client, **options)
    assert_same_fit(fit, factorize(X, 1, time="rows", client=False, **options))
    assert np.asarray(fit.outliers())[2900:3100, :3].all()
