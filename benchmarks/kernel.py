"""The closed-form kernel beside NumPy's argsort and cumsum: python benchmarks/kernel.py

One core, the faces with 20% dead pixels, rank 20, from the factors that `l1` ends on. The kernel's
time includes forming the residuals; NumPy is handed them.
"""

from functools import partial

import numpy as np
from experiments import faces
from timing import ratio, times_in_turn

import distl1
from distl1.kernels import median, reference

RANK = 20


def main() -> None:
    X, _ = faces(0.2, 0)
    fit = distl1.factorize(X, RANK, method="l1")
    U, V = fit.U.T.copy(), fit.V.T.copy()
    components, no_ridge = np.arange(RANK), np.zeros(RANK)
    print("| ns per entry and component | NumPy | kernel | ratio |\n|---|---|---|---|")
    for name, values, own, fixed in (("columns", X.T.copy(), V, U), ("rows", X, U, V)):
        e = values - own[1:].T @ fixed[1:]
        kernel = partial(median.sweep, values, None, own, fixed, components, no_ridge)
        plain = partial(reference.weighted_median, e, fixed[0])
        np.testing.assert_allclose(kernel().coefficients[0], plain(), atol=1e-9)
        slow, fast = times_in_turn(plain, kernel) * 1e9 / X.size / [[1], [RANK]]
        print(
            f"| {name}, {values.shape[1]} long | {np.median(slow):.1f} | {np.median(fast):.2f} "
            f"| {ratio(slow, fast)} |"
        )


if __name__ == "__main__":
    main()
