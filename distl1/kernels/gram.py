"""Normal equations of many small weighted least-squares problems, and their solution.

Gram matrices are built in 4 x 4 blocks, whose sums stay in vector registers. The systems of
`LANES` lines lie side by side (k x k x LANES), so that one Cholesky pass vectorises across them.
"""

import numpy as np

from distl1.kernels.jit import inner

LANES = 32
_ZERO = np.float32(0)
_Row = tuple[np.float32, np.float32, np.float32, np.float32]

# Sums over a tile are float32, so smaller eigenvalues than this are rounding error. Damping slows a
# step, but does not change the fixed point.
_DAMPING = 1e-6


@inner
def accumulate(
    gram: np.ndarray,
    gradient: np.ndarray,
    lane: int,
    q: np.ndarray,
    w: np.ndarray,
    z: np.ndarray,
    wq: np.ndarray,
) -> None:
    """Add (q w) q' to a lane's lower triangle and (q w) z to its gradient. `wq` is workspace."""
    n = len(w)
    for a in range(0, len(q), 4):
        block, gradients = _diagonal_block(q[a : a + 4], w, z, wq)
        for i in range(4):
            gradient[a + i, lane] += gradients[i]
            for j in range(i + 1):
                gram[a + i, a + j, lane] += block[i][j]
        for b in range(0, a, 4):
            block = _block(wq, q[b : b + 4], n)
            for i in range(4):
                for j in range(4):
                    gram[a + i, b + j, lane] += block[i][j]


@inner
def _diagonal_block(
    q: np.ndarray, w: np.ndarray, z: np.ndarray, wq: np.ndarray
) -> tuple[tuple[_Row, ...], _Row]:
    s00 = s10 = s11 = s20 = s21 = s22 = s30 = s31 = s32 = s33 = g0 = g1 = g2 = g3 = _ZERO
    for i in range(len(w)):
        b0, b1, b2, b3, wi, zi = q[0, i], q[1, i], q[2, i], q[3, i], w[i], z[i]
        a0, a1, a2, a3 = wi * b0, wi * b1, wi * b2, wi * b3
        wq[0, i], wq[1, i], wq[2, i], wq[3, i] = a0, a1, a2, a3
        g0, g1, g2, g3 = g0 + a0 * zi, g1 + a1 * zi, g2 + a2 * zi, g3 + a3 * zi
        s00, s10, s11 = s00 + a0 * b0, s10 + a1 * b0, s11 + a1 * b1
        s20, s21, s22 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2
        s30, s31, s32, s33 = s30 + a3 * b0, s31 + a3 * b1, s32 + a3 * b2, s33 + a3 * b3
    block = (s00, s10, s20, s30), (s10, s11, s21, s31), (s20, s21, s22, s32), (s30, s31, s32, s33)
    return block, (g0, g1, g2, g3)


@inner
def _block(wq: np.ndarray, q: np.ndarray, n: int) -> tuple[_Row, ...]:
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = _ZERO
    s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = _ZERO
    for i in range(n):
        a0, a1, a2, a3 = wq[0, i], wq[1, i], wq[2, i], wq[3, i]
        b0, b1, b2, b3 = q[0, i], q[1, i], q[2, i], q[3, i]
        s00, s01, s02, s03 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2, s03 + a0 * b3
        s10, s11, s12, s13 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2, s13 + a1 * b3
        s20, s21, s22, s23 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2, s23 + a2 * b3
        s30, s31, s32, s33 = s30 + a3 * b0, s31 + a3 * b1, s32 + a3 * b2, s33 + a3 * b3
    return (s00, s01, s02, s03), (s10, s11, s12, s13), (s20, s21, s22, s23), (s30, s31, s32, s33)


@inner
def solve(gram: np.ndarray, b: np.ndarray, k: int, work: np.ndarray) -> None:
    """Overwrite b with gram^-1 b in every lane, over the first k unknowns."""
    lanes = b.shape[1]  # were it a constant, loops would unroll, not vectorise
    t, floor = work[0], work[1]
    for lane in range(lanes):
        floor[lane] = 1e-200
    for j in range(k):
        for lane in range(lanes):
            floor[lane] += _DAMPING / k * gram[j, j, lane]
    for i in range(k):
        for j in range(i):
            _eliminate(t, gram[i, j], gram[i], gram[j], j)
            for lane in range(lanes):
                gram[i, j, lane] = t[lane] * gram[j, j, lane]
        _eliminate(t, gram[i, i], gram[i], gram[i], i)
        diagonal = gram[i, i]  # kept inverted
        for lane in range(lanes):
            diagonal[lane] = 1 / np.sqrt((t[lane] if t[lane] > 0 else 0.0) + floor[lane])
        _eliminate(t, b[i], gram[i], b, i)
        for lane in range(lanes):
            b[i, lane] = t[lane] * diagonal[lane]
    for i in range(k - 1, -1, -1):
        for lane in range(lanes):
            t[lane] = b[i, lane] = b[i, lane] * gram[i, i, lane]
        for j in range(i):
            for lane in range(lanes):
                b[j, lane] -= gram[i, j, lane] * t[lane]


@inner
def _eliminate(out: np.ndarray, start: np.ndarray, a: np.ndarray, b: np.ndarray, n: int) -> None:
    """out = start - sum of a[m] * b[m] over m < n."""
    for lane in range(len(out)):
        out[lane] = start[lane]
    for m in range(0, n - 1, 2):
        for lane in range(len(out)):
            out[lane] -= a[m, lane] * b[m, lane] + a[m + 1, lane] * b[m + 1, lane]
    if n % 2:
        for lane in range(len(out)):
            out[lane] -= a[n - 1, lane] * b[n - 1, lane]
